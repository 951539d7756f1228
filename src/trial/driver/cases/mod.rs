//! The cases that a trial runs. They follow from its requirements, and know no format.

pub mod edge;
pub mod everyday;
pub mod limits;
pub mod plain;
pub mod rounds;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::driver::requirements_of;
    use crate::trial::shared::case::everyday::Everyday;
    use crate::trial::shared::case::random;
    use crate::trial::shared::previous::reads_back;

    #[test]
    fn every_case_can_be_saved() {
        let requirements = requirements_of("lard");
        let random = (0..50).map(|number| random::case(&requirements, true, 1, number));
        let commands = Everyday::all().map(|command| everyday::case(command, &requirements));
        let fixed = [
            edge::cases(&requirements),
            edge::race(&requirements).into(),
            rounds::cases(&requirements).concat(),
        ];
        let all = fixed.concat().into_iter().chain(random).chain(commands);
        for case in all.filter(|case| !case.operations.is_empty()) {
            assert!(reads_back(case.clone(), requirements.kind), "{case:?}");
        }
    }
}
