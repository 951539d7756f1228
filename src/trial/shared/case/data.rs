//! The bytes that an operation writes.

use serde::{Deserialize, Serialize};

/// Content that a shell can make again. No two places in it look alike, so a misplaced block shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Data {
    pub len: u64,
    pub pattern: Pattern,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Pattern {
    /// The numbers from this one on, each on a line.
    Text(u32),
    /// The same with NULs for the line ends and 0xff for each 1, which string functions trip over.
    Binary(u32),
    Zeros,
}

impl Data {
    /// Different marks give different bytes.
    pub fn text(mark: u32, len: u64) -> Self {
        Self { len, pattern: Pattern::Text((mark % 900 + 100) * 1000) }
    }

    pub fn binary(self) -> Self {
        match self.pattern {
            Pattern::Text(first) => Self { pattern: Pattern::Binary(first), ..self },
            _ => self,
        }
    }

    pub fn plain(self) -> Self {
        match self.pattern {
            Pattern::Binary(first) => Self { pattern: Pattern::Text(first), ..self },
            _ => self,
        }
    }

    pub fn bytes(self) -> Vec<u8> {
        let len = self.len as usize;
        let (Pattern::Text(first) | Pattern::Binary(first)) = self.pattern else {
            return vec![0; len];
        };
        let mut bytes = Vec::with_capacity(len + 16);
        let mut line = format!("{first}\n").into_bytes();
        while bytes.len() < len {
            bytes.extend_from_slice(&line);
            count_up(&mut line);
        }
        bytes.truncate(len);
        if let Pattern::Binary(_) = self.pattern {
            for byte in &mut bytes {
                *byte = match *byte {
                    b'\n' => 0,
                    b'1' => 0xff,
                    other => other,
                };
            }
        }
        bytes
    }
}

/// Adds 1 to a line of digits. Formatting each number would take longer than the driver does.
fn count_up(line: &mut Vec<u8>) {
    for digit in line.iter_mut().rev().skip(1) {
        if *digit < b'9' {
            *digit += 1;
            return;
        }
        *digit = b'0';
    }
    line.insert(0, b'1');
}
