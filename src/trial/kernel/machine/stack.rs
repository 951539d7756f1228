//! Where a kernel is when it has panicked or hangs. xv6 keeps frame pointers, and qemu's monitor
//! shows the registers and the memory.

use super::console::{Console, Death};
use crate::trial::kernel::build::built::Built;
use crate::trial::kernel::build::sources::panic_site;
use crate::trial::shared::evidence::frame::own_frames;
use crate::trial::shared::evidence::{Frame, addr2line};

const MOST_FRAMES: usize = 20;
const OUTER_FRAMES: usize = 3;
/// A frame pointer lies no further than this above the one before it.
const LARGEST_FRAME: u64 = 64 << 10;
/// The kernel is in one of these when it reports a fault, and not when it makes one.
const REPORTING: [&str; 4] = ["panic", "kerneltrap", "kernelvec", "alltraps"];

/// The number after a label, as in `EIP=8010`, `sepc=0x80` and `pc   0080`.
fn hex_after(text: &str, label: &str) -> Option<u64> {
    let rest = text.rsplit_once(label)?.1.trim_start().trim_start_matches("0x");
    let digits = rest.split(|c: char| !c.is_ascii_hexdigit()).next()?;
    u64::from_str_radix(digits, 16).ok()
}

/// Two words of memory, each of 8 bytes (`g`) or of 4 (`w`).
fn words_at(console: &mut Console, address: u64, unit: char) -> Option<[u64; 2]> {
    let answer = console.ask_monitor(&format!("x/2{unit}x {address:#x}"))?;
    let mut words = answer.rsplit_once(": ")?.1.split_whitespace();
    let mut next = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    Some([next()?, next()?])
}

/// The address at which the processor stands, and then each return address.
fn addresses(console: &mut Console) -> Option<Vec<u64>> {
    console.enter_monitor().then_some(())?;
    let registers = console.ask_monitor("info registers")?;
    let register = |labels: &[&str]| labels.iter().find_map(|label| hex_after(&registers, label));
    let is_x86 = registers.contains("EIP=");
    let mut all = vec![register(&["EIP=", " pc "])?];
    let mut frame = register(&["EBP=", "/s0 ", "/fp "])?;
    let is_next = |frame: u64, next: u64| next > frame && next - frame < LARGEST_FRAME;
    while all.len() < MOST_FRAMES {
        let words = if is_x86 {
            words_at(console, frame, 'w')
        } else {
            words_at(console, frame.wrapping_sub(16), 'g')
        };
        let [next, caller] = match words {
            // On RISC-V, a function that calls no other saves only the frame pointer.
            Some([_, next]) if !is_x86 && all.len() == 1 && is_next(frame, next) => {
                [next, register(&["/ra "])?]
            }
            Some(words) => words,
            None => break,
        };
        all.push(caller.wrapping_sub(1));
        if !is_next(frame, next) {
            break;
        }
        frame = next;
    }
    Some(all)
}

fn is_system_call(frame: &Frame) -> bool {
    frame.function().starts_with("sys_")
}

/// The frames from the one at fault up to the system call.
fn trimmed(mut frames: Vec<Frame>) -> Vec<Frame> {
    frames.retain(|frame| !REPORTING.contains(&frame.function()) && frame.function() != "trap");
    // A function that the compiler has split in two comes twice.
    frames.dedup_by(|one, other| one.function() == other.function());
    frames.truncate(frames.iter().position(is_system_call).map_or(frames.len(), |at| at + 1));
    frames
}

/// It is empty for a kernel that waits, as its processor is then in the scheduler.
pub fn stack(console: &mut Console, built: &Built, death: &Death) -> Vec<Frame> {
    let mut addresses = addresses(console).unwrap_or_default();
    // A trap's handler prints where it came from, and that function has left no return address.
    let output = String::from_utf8_lossy(&console.output()).into_owned();
    if matches!(death, Death::Panic(message) if message.contains("trap")) {
        addresses.splice(..0, hex_after(&output, "sepc=").or(hex_after(&output, " eip ")));
    }
    let frames = addr2line::frames_at(&built.addr2line, &built.program, &addresses);
    let frames = frames.into_iter().flatten().flatten();
    let tree = &built.tree;
    let frames = trimmed(frames.map(|frame| frame.moved(&tree.copy, &tree.original)).collect());
    own_frames(match death {
        Death::Panic(message) if frames.is_empty() => Vec::from_iter(panic_site(tree, message)),
        Death::Panic(_) => frames,
        // A loop is met at any moment, and only its outer frames say where it is.
        _ if frames.iter().any(is_system_call) => {
            frames[frames.len().saturating_sub(OUTER_FRAMES)..].into()
        }
        _ => Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn registers_are_read_as_both_machines_show_them() {
        assert_eq!(hex_after("EBP=8df23e5c ESP=1\nEIP=801003f5 EFL=2", "EIP="), Some(0x8010_03f5));
        assert_eq!(hex_after("\n pc       0000000080000812\n mepc  1", " pc "), Some(0x8000_0812));
        assert_eq!(hex_after("scause=0xd sepc=0x80001a stval=0x0", "sepc="), Some(0x80_001a));
    }

    #[test]
    fn a_stack_runs_from_the_panic_to_the_system_call() {
        let frames = ["panic", "bfree", "itrunc", "sys_unlink", "syscall", "usertrap"];
        let frames = trimmed(frames.map(|function| Frame::new(function, "")).into());
        assert_eq!(
            frames.iter().map(Frame::function).collect::<Vec<_>>(),
            ["bfree", "itrunc", "sys_unlink"]
        );
    }
}
