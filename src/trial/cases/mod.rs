//! The cases that a trial runs. They follow from its requirements, and know no format.

pub mod edge;
pub mod everyday;
pub mod limits;
pub mod plain;
pub mod random;
pub mod rounds;
pub mod series;
