//! Prints an image's format, size and limits (`--info`), as text and as JSON.

use std::io::Write;

use chalkfs::cli::{byte_size, count, json};
use chalkfs::inspect::{Feature, Info, Inspector, LoggedBlock, Region};
use chalkfs::{Format, Result};
use serde_json::json;

fn used_blocks(info: &Info) -> u64 {
    info.owned_blocks() + info.leaked_blocks()
}

fn features(info: &Info) -> Vec<&'static str> {
    info.features().into_iter().map(Feature::name).collect()
}

fn length(region: &Region) -> u64 {
    region.bytes().end - region.bytes().start
}

pub fn json(image: &Inspector, out: &mut dyn Write) -> Result<()> {
    let info = image.info();
    let usage = info.usage()?;
    let region = |region: &Region| json!({ "name": region.name(), "offset": region.bytes().start, "length": length(region) });
    let object = json!({
        "format": image.format().name(),
        "variant": info.variant(),
        "type": info.exact_format().to_string(),
        "other_types": info.other_formats().iter().map(Format::to_string).collect::<Vec<_>>(),
        "layout": info.structures(),
        "undecided": info.undecided(),
        "read_only": info.read_only_reason(),
        "logged_blocks": image.log()?.iter().map(LoggedBlock::block).collect::<Vec<_>>(),
        "image_size": info.image_size(),
        "block_size": info.block_size(),
        "blocks": usage.blocks(),
        "used_blocks": used_blocks(&info),
        "free_blocks": usage.free_blocks(),
        "inodes": usage.inodes(),
        "free_inodes": usage.free_inodes(),
        "files": info.files(),
        "directories": info.directories(),
        "errors": info.errors(),
        "max_name": info.max_name(),
        "max_file_size": info.max_file_size(),
        "max_root_entries": info.max_root_entries(),
        "max_directory_entries": info.max_directory_entries(),
        "max_depth": info.max_depth(),
        "stores": features(&info),
        "regions": info.regions()?.iter().map(region).collect::<Vec<_>>(),
    });
    Ok(writeln!(out, "{}", json::line(&object))?)
}

pub fn text(image: &Inspector, out: &mut dyn Write) -> Result<()> {
    let info = image.info();
    let usage = info.usage()?;
    let in_blocks = |blocks: u64| {
        format!("{}, {}", count(blocks, "block"), byte_size(blocks * u64::from(info.block_size())))
    };
    let variant = info.variant().map(|variant| format!(", {variant}")).unwrap_or_default();
    let growth = if info.grows() { ", grows on demand" } else { "" };
    let mut row = |label: &str, value: String| writeln!(out, "{label:<14}{value}");

    row("format:", format!("{}{variant}", image.format()))?;
    row("type:", info.exact_format().to_string())?;
    for other in info.other_formats() {
        row("also fits:", other.to_string())?;
    }
    for (index, line) in info.structures().into_iter().enumerate() {
        row(if index == 0 { "layout:" } else { "" }, line)?;
    }
    if let Some(reason) = info.undecided() {
        row("undecided:", reason.into())?;
    }
    if let Some(reason) = info.read_only_reason() {
        row("read-only:", reason.into())?;
    }
    let logged: Vec<String> = image.log()?.iter().map(|block| block.block().to_string()).collect();
    if !logged.is_empty() {
        row("log:", format!("committed, for blocks {}; see --log", logged.join(", ")))?;
    }
    row("image size:", format!("{}{growth}", byte_size(info.image_size())))?;
    row("block size:", count(info.block_size(), "byte"))?;
    row("capacity:", in_blocks(usage.blocks()))?;
    row("used:", in_blocks(used_blocks(&info)))?;
    row("free:", usage.free_blocks().map_or("unknown".into(), in_blocks))?;
    if let Some((all, free)) = usage.inodes().zip(usage.free_inodes()) {
        row("inodes:", format!("{all}, of which {free} are free"))?;
    }
    row(
        "content:",
        format!("{} in {}", count(info.files(), "file"), count(info.directories(), "directory")),
    )?;

    row("longest name:", count(info.max_name() as u64, "byte"))?;
    row("largest file:", byte_size(info.max_file_size()))?;
    let in_root = info.max_root_entries();
    row(
        "most entries:",
        format!("{in_root} in the root, {} in another directory", info.max_directory_entries()),
    )?;
    let stores = features(&info);
    row(
        "stores:",
        if stores.is_empty() { "only names and content".into() } else { stores.join(", ") },
    )?;

    let mut label = "regions:";
    for region in info.regions()?.iter().filter(|region| length(region) > 0) {
        row(
            label,
            format!(
                "{:#010x}  {}, {}",
                region.bytes().start,
                region.name(),
                count(length(region), "byte")
            ),
        )?;
        label = "";
    }
    Ok(())
}
