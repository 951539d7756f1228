//! The two kinds of system that can be tried, and the words that differ between them.

/// It is public only for this package's programs.
#[allow(missing_docs)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemKind {
    Driver,
    Kernel,
}

impl SystemKind {
    pub(crate) const ALL: [Self; 2] = [Self::Driver, Self::Kernel];

    pub(crate) fn noun(self) -> &'static str {
        ["driver", "kernel"][self as usize]
    }

    /// The program that tries it.
    pub(crate) fn program(self) -> &'static str {
        ["trydriver", "trykernel"][self as usize]
    }

    /// Ending it, and starting it again on the same image.
    pub(crate) fn restart(self) -> &'static str {
        ["remount", "reboot"][self as usize]
    }
}
