//! `--info`, `--stat` and `--explain`.

use std::io::Write;

use serde_json::{Value, json};

use crate::cli::json;
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{MAX_DEPTH, Run, describe_run};
use crate::inspect::{Decoded, Inspector, Stat};
use crate::text::{byte_size, count, escape};

pub(super) fn info(image: &mut Inspector, as_json: bool, out: &mut dyn Write) -> Result<()> {
    let usage = image.volume.usage()?;
    let Inspector { volume, survey } = &*image;
    let (geometry, limits) = (volume.geometry(), volume.limits());
    let free = volume.check_known().is_ok().then_some(usage.free_blocks);
    let used = u64::from(survey.owned.count() + survey.lost.count());
    let directories = survey.nodes.iter().filter(|seen| seen.record.is_dir()).count();
    let features = [
        ("modes", limits.modes),
        ("owners", limits.owners),
        ("times", limits.times.is_some()),
        ("symlinks", limits.symlinks),
        ("hard links", limits.has_hard_links()),
    ];
    let stores: Vec<&str> =
        features.into_iter().filter_map(|(name, is_stored)| is_stored.then_some(name)).collect();
    let regions = volume.codec.regions(&volume.store)?;
    if as_json {
        let regions = regions.iter().map(|region| json!({ "name": region.name, "offset": region.extent.offset, "length": region.extent.len }));
        let object = json!({
            "format": limits.name, "variant": geometry.variant, "image_size": volume.store.len(), "block_size": geometry.block_size,
            "blocks": usage.blocks, "used_blocks": used, "free_blocks": free,
            "inodes": geometry.has_inodes().then_some(usage.inodes), "free_inodes": geometry.has_inodes().then_some(usage.free_inodes),
            "files": survey.nodes.len() - directories, "directories": directories, "errors": survey.errors(),
            "max_name": limits.max_name, "max_file_size": limits.max_file, "max_root_entries": limits.root_entries,
            "max_directory_entries": limits.dir_entries, "max_depth": MAX_DEPTH, "stores": stores, "regions": regions.collect::<Vec<_>>(),
        });
        return Ok(writeln!(out, "{}", json::line(&object))?);
    }
    let mut row = |label: &str, value: String| writeln!(out, "{label:<14}{value}");
    let in_blocks = |blocks: u64| {
        format!(
            "{}, {}",
            count(blocks, "block"),
            byte_size(blocks * u64::from(geometry.block_size))
        )
    };
    row(
        "format:",
        [limits.name].into_iter().chain(geometry.variant.as_deref()).collect::<Vec<_>>().join(", "),
    )?;
    row(
        "image size:",
        format!(
            "{}{}",
            byte_size(volume.store.len()),
            if geometry.grows { ", grows on demand" } else { "" }
        ),
    )?;
    row("block size:", count(geometry.block_size, "byte"))?;
    row("capacity:", in_blocks(usage.blocks))?;
    row("used:", in_blocks(used))?;
    row("free:", free.map_or("unknown".into(), in_blocks))?;
    if geometry.has_inodes() {
        row("inodes:", format!("{}, of which {} are free", usage.inodes, usage.free_inodes))?;
    }
    row(
        "content:",
        format!(
            "{} in {}",
            count((survey.nodes.len() - directories) as u64, "file"),
            count(directories as u64, "directory")
        ),
    )?;
    row("longest name:", count(limits.max_name as u64, "byte"))?;
    row("largest file:", byte_size(limits.max_file))?;
    row(
        "most entries:",
        format!("{} in the root, {} in another directory", limits.root_entries, limits.dir_entries),
    )?;
    row(
        "stores:",
        if stores.is_empty() { "only names and content".into() } else { stores.join(", ") },
    )?;
    for (index, region) in regions.iter().filter(|region| region.extent.len > 0).enumerate() {
        let label = if index == 0 { "regions:" } else { "" };
        row(
            label,
            format!(
                "{:#010x}  {}, {}",
                region.extent.offset,
                region.name,
                count(region.extent.len, "byte")
            ),
        )?;
    }
    Ok(())
}

fn findings_where(image: &Inspector, matters: impl Fn(&Finding) -> bool) -> Vec<Finding> {
    image.survey.to_report().findings.into_iter().filter(matters).collect()
}

pub(super) fn stat(
    image: &mut Inspector,
    path: &[u8],
    as_json: bool,
    out: &mut dyn Write,
) -> Result<()> {
    let Stat { path, node, structures, blocks } = image.stat(path)?;
    let (geometry, record) = (image.volume.geometry(), node.map(|node| image.survey[node].record));
    let findings = findings_where(image, |finding| finding.path.as_ref() == Some(&path));
    if as_json {
        let structure = |Decoded { title, offset, values }: &Decoded| {
            let fields = values.iter().map(|value| json!({ "name": value.name, "offset": value.offset, "hex": value.raw, "value": value.shown }));
            json!({ "name": title, "offset": offset, "fields": fields.collect::<Vec<_>>() })
        };
        let run = |(run, is_content): &(Run, bool)| json!({ "first": run.start, "count": run.len(), "offset": geometry.span(run).offset, "content": is_content });
        let object = json!({
            "type": record.map(|record| record.kind.word()),
            "size": record.map(|record| record.size),
            "records": structures.iter().map(structure).collect::<Vec<_>>(),
            "blocks": blocks.iter().map(run).collect::<Vec<_>>(),
            "findings": findings.iter().map(json::finding).collect::<Vec<_>>(),
        });
        return Ok(writeln!(out, "{}", json::line(&json::with_path(&path, object)))?);
    }
    let summary = record.map_or("an entry that leads nowhere".into(), |record| {
        format!("{}, size {}", record.kind.word(), record.size)
    });
    writeln!(out, "{}: {summary}", escape(&path))?;
    for Decoded { title, offset, values } in structures {
        writeln!(out, "\n{title}, at {offset:#x}")?;
        let width = values.iter().map(|value| value.name.len()).max().unwrap_or(0);
        for value in values {
            let raw =
                if value.raw.len() > 16 { format!("{}..", &value.raw[..14]) } else { value.raw };
            writeln!(
                out,
                "  {:<#10x}  {:width$}  {raw:16}  {}",
                value.offset, value.name, value.shown
            )?;
        }
    }
    writeln!(
        out,
        "\n{}",
        count(blocks.iter().map(|(run, _)| run.len() as u64).sum::<u64>(), "block")
    )?;
    for (run, is_content) in &blocks {
        writeln!(
            out,
            "  {:<#10x}  {}{}",
            geometry.span(run).offset,
            describe_run(run),
            if *is_content { "" } else { ", not content" }
        )?;
    }
    findings.iter().try_for_each(|finding| Ok(writeln!(out, "{finding}")?))
}

pub(super) fn explain(
    image: &Inspector,
    offset: u64,
    as_json: bool,
    out: &mut dyn Write,
) -> Result<()> {
    let (parts, findings) =
        (image.explain(offset)?, findings_where(image, |finding| finding.offset() == offset));
    if as_json {
        let findings: Vec<Value> = findings.iter().map(json::finding).collect();
        let object = json!({ "offset": offset, "text": parts.join(", "), "parts": parts, "findings": findings });
        return Ok(writeln!(out, "{}", json::line(&object))?);
    }
    writeln!(out, "{offset:#x}: {}", parts.join(", "))?;
    findings.iter().try_for_each(|finding| Ok(writeln!(out, "  {finding}")?))
}
