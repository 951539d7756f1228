//! The public API, as a program that depends on it sees it.

use std::io::{self, Read, Seek, SeekFrom, Write};

use chalkfs::{ErrorKind, FileType, Format, Image};

type Outcome = Result<(), Box<dyn std::error::Error>>;

#[test]
fn files_behave_as_in_std_fs_in_every_format() -> Outcome {
    let folder = tempfile::tempdir()?;
    for format in Format::all() {
        let path = folder.path().join(format.name());
        let image = Image::create(&path, format)?;
        image.create_dir_all("/d")?;
        let mut file = image.create_file("d/f.txt")?;
        file.write_all(b"hello, world")?;
        image.rename("/d/f.txt", "/d/g.txt")?;
        file.set_len(5)?;
        file.seek(SeekFrom::End(0))?;
        file.write_all(b"!")?;

        let reader = Image::open(&path)?;
        assert_eq!((reader.format(), reader.read("/d/../d/g.txt")?), (format, b"hello!".to_vec()));
        let entry = reader.read_dir("/d")?.remove(0)?;
        assert_eq!(
            (entry.path(), entry.metadata().file_type()),
            ("/d/g.txt".as_ref(), FileType::File)
        );
        assert_eq!(
            reader.remove_file("/d/g.txt").map_err(|error| error.kind()),
            Err(ErrorKind::ReadOnly)
        );
        assert_eq!(
            image.remove_dir("/d").map_err(|error| io::Error::from(error).kind()),
            Err(io::ErrorKind::DirectoryNotEmpty)
        );

        image.remove_file("/d/g.txt")?;
        let mut text = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut text))?;
        assert_eq!(text, "hello!");
        assert_eq!(image.check()?.findings(), []);
    }
    Ok(())
}

#[test]
fn symlinks_resolve_inside_the_image() -> Outcome {
    let folder = tempfile::tempdir()?;
    let image = Image::create_sized(folder.path().join("img"), "lard".parse()?, 1 << 20)?;
    image.create_dir("/etc")?;
    image.write("/etc/passwd", "ours")?;
    image.symlink("/../../etc/passwd", "/link")?;
    image.symlink("loop", "/loop")?;
    image.hard_link("/etc/passwd", "/hard")?;
    image.set_mode("/link", 0o600)?;
    assert_eq!(
        (image.read("/link")?, image.read_link("/loop")?),
        (b"ours".to_vec(), "loop".into())
    );
    assert_eq!(
        (image.metadata("/hard")?.mode(), image.metadata("/link")?.links()),
        (Some(0o600), 2)
    );
    assert_eq!(image.symlink_metadata("/link")?.file_type(), FileType::Symlink);
    assert_eq!(image.read("/loop").map_err(|error| error.kind()), Err(ErrorKind::SymlinkLoop));
    Ok(())
}

#[test]
fn damage_is_reported_and_repaired() -> Outcome {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("img");
    Image::create(&path, "sfs".parse()?)?.write("/f", [7; 1500])?;
    std::os::unix::fs::FileExt::write_all_at(
        &std::fs::File::options().write(true).open(&path)?,
        &[0xfe, 0xff],
        0x1010,
    )?;

    assert_eq!(
        Image::open(&path)?.read("/f").map_err(|error| error.kind()),
        Err(ErrorKind::Damaged)
    );
    assert_eq!(
        Image::open_writable(&path).map(drop).map_err(|error| error.kind()),
        Err(ErrorKind::Damaged)
    );
    let repair = chalkfs::repair(&path)?;
    assert!(
        repair
            .found()
            .findings()
            .iter()
            .any(|finding| finding.code() == "chain-too-short" && finding.offset() == 0x1010)
    );
    assert!(repair.remaining().is_clean());
    assert_eq!(Image::open_writable(&path)?.read("/f")?, [7; 1500]);
    Ok(())
}
