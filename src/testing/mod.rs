//! Tests that need the inside of the library, and the checks that they share with the fuzzers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a failed check is meant to panic")]

pub mod archive;
pub mod exercise;
pub mod undo;

#[cfg(test)]
mod accidents;
#[cfg(test)]
mod causes;
#[cfg(test)]
mod crash;
#[cfg(test)]
mod damage;
#[cfg(test)]
mod editions;
#[cfg(test)]
mod findings;
#[cfg(test)]
pub(crate) mod fixture;
#[cfg(test)]
mod foreign;
#[cfg(test)]
mod harm;
#[cfg(test)]
mod history;
#[cfg(test)]
mod hostile;
#[cfg(test)]
mod layouts;
#[cfg(test)]
mod model;
#[cfg(test)]
mod mutation;
mod sample;
#[cfg(test)]
mod snapshots;
#[cfg(test)]
mod systematic;

/// Multiplies the number of seeded cases, for a longer run than the default.
#[cfg(test)]
fn effort() -> u64 {
    std::env::var("CHALKFS_EFFORT").map_or(1, |text| text.parse().unwrap())
}

/// For a run on seeds that no rule was tuned on.
#[cfg(test)]
fn first_seed() -> u64 {
    std::env::var("CHALKFS_SEED").map_or(0, |seed| seed.parse().unwrap())
}

/// One test for each format, all running `$body`.
#[cfg(test)]
macro_rules! for_each_format {
    ($body:ident) => {
        mod $body {
            $crate::testing::for_each_format!($body: sfs lard cs1550 cs518 fisopfs xv6);
        }
    };
    ($body:ident: $($name:ident)+) => {
        $(#[test]
        fn $name() {
            super::$body(stringify!($name).parse().unwrap());
        })+

        const _: () = assert!([$(stringify!($name)),+].len() == $crate::format::Format::COUNT);
    };
}
#[cfg(test)]
use for_each_format;

/// The same for some variants, each after the name of its test.
#[cfg(test)]
macro_rules! for_variants {
    ($module:ident, $body:ident: $($name:ident $variant:literal)+) => {
        mod $module {
            $(#[test]
            fn $name() {
                super::$body($variant.parse().unwrap());
            })+
        }
    };
}
#[cfg(test)]
use for_variants;
