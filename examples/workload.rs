//! Test data and file operations for `scripts/bench`. The same arguments give the same bytes.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt, SeedableRng};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;

const USAGE: &str = "usage: workload tree DIR FILES | create DIR FILES | write FILE MIB | read FILE MIB | random FILE MIB";

struct Data {
    random: ChaCha8Rng,
    noise: Vec<u8>,
}

impl Data {
    fn new() -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        let mut noise = vec![0; 2 * MIB];
        random.fill_bytes(&mut noise);
        Self { random, noise }
    }

    /// Up to 1 MiB, different for each number.
    fn piece(&self, number: usize, len: usize) -> &[u8] {
        &self.noise[number * 4099 % MIB..][..len]
    }

    /// Log-normal, with a median of 4 KiB and a mean of 9,000 bytes.
    fn file_size(&mut self) -> usize {
        let radius: f64 = 1.0 - self.random.random::<f64>();
        let angle: f64 = self.random.random();
        let normal = (-2.0 * radius.ln()).sqrt() * (std::f64::consts::TAU * angle).cos();
        ((4096.0 * (1.255 * normal).exp()) as usize).min(MIB)
    }
}

/// 21 directories for each 1,000 files: one at the top, with 20 inside that hold 50 files each.
fn tree(data: &mut Data, top: &Path, files: usize) -> io::Result<()> {
    for number in 0..files {
        let directory = top.join(format!("d{}/s{}", number / 1000, number / 50 % 20));
        if number % 50 == 0 {
            fs::create_dir_all(&directory)?;
        }
        let size = data.file_size();
        fs::write(directory.join(format!("f{number}.dat")), data.piece(number, size))?;
    }
    Ok(())
}

fn expect(found: &[u8], wanted: &[u8]) -> io::Result<()> {
    if found == wanted {
        Ok(())
    } else {
        Err(io::Error::other("the bytes read are not those written"))
    }
}

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [job, path, amount] = &arguments[..] else { return Err(io::Error::other(USAGE)) };
    let path = Path::new(path);
    let amount = amount.parse().map_err(io::Error::other)?;
    let mut data = Data::new();
    match job.as_str() {
        "tree" => tree(&mut data, path, amount),
        "create" => {
            fs::create_dir(path)?;
            (0..amount).try_for_each(|number| {
                fs::write(path.join(format!("f{number}")), data.piece(number, 1000))
            })
        }
        "write" => {
            let mut file = File::create(path)?;
            (0..amount).try_for_each(|number| file.write_all(data.piece(number, MIB)))
        }
        "read" => {
            let mut file = File::open(path)?;
            let mut buffer = vec![0; MIB];
            (0..amount).try_for_each(|number| {
                file.read_exact(&mut buffer)
                    .and_then(|()| expect(&buffer[..PAGE], data.piece(number, PAGE)))
            })
        }
        "random" => {
            let file = File::open(path)?;
            let mut buffer = [0; PAGE];
            (0..10_000).try_for_each(|_| {
                let offset = data.random.random_range(0..amount * MIB / PAGE) * PAGE;
                file.read_exact_at(&mut buffer, offset as u64)?;
                expect(&buffer, &data.piece(offset / MIB, MIB)[offset % MIB..][..PAGE])
            })
        }
        _ => Err(io::Error::other(USAGE)),
    }
}
