//! Choosing the layout that an image is read with.

use super::Xv6;
use super::disk_layout::{COMMON_BLOCKS, DiskLayout, LAB};
use super::kernel::Kernel;
use super::lab;
use super::other_layout;
use super::search::{self, FoundLayout, SearchMemo};
use super::superblock::{MAGIC_NUMBER, Superblock, read_numbers};
use super::words::RequestedLayout;
use crate::device::Store;
use crate::error::{ErrorKind, Result, fail};
use crate::format::definition::{OpenResult, TypeHint};
use crate::text::byte_size;

pub fn open(store: &Store, hint: TypeHint) -> OpenResult {
    let named = hint.variant().map(|variant| RequestedLayout::parse(Some(variant))).transpose()?;
    let opened = match named {
        Some(RequestedLayout { layout, .. }) if !layout.is_stock() => open_changed(store, layout),
        Some(RequestedLayout { layout, .. }) => open_stock(store, Some(layout), hint),
        None => detect(store, hint),
    };
    let opened = match opened {
        Ok(Some(_)) => opened,
        _ if named.is_some() => refuse_named(store, named).and(opened),
        Err(error) if error.kind() == ErrorKind::Ambiguous => Err(error),
        _ => other_layout::refuse_unopened(store).and(opened),
    };
    let Some(mut xv6) = opened? else { return Ok(None) };
    if !xv6.rules.limits.symlinks && xv6.shows_symlinks(store)? {
        xv6.allow_symlinks();
    }
    Ok(Some(Box::new(xv6)))
}

/// The search runs only if the image has something that no stock kernel writes.
fn detect(store: &Store, hint: TypeHint) -> Result<Option<Xv6>> {
    let mut stock = open_stock(store, None, hint);
    let mut is_plain = false;
    if let Ok(Some(xv6)) = &mut stock {
        let quick_check = search::quick_check(store, xv6)?;
        if quick_check.most_blocks <= COMMON_BLOCKS
            && !xv6.kernel().is_risc_v()
            && !hint.is_forced()
        {
            xv6.assume_stock_pointers(quick_check.most_blocks);
        }
        is_plain = quick_check.is_plain;
    }
    if is_plain || hint == TypeHint::LastResort {
        return stock;
    }
    let known = stock.as_ref().ok().and_then(Option::as_ref).map(|xv6| xv6.superblock);
    let mut memo = SearchMemo::default();
    let xv6 = match search::prove(store, known, &mut memo)? {
        Some(found) => Some(open_found(store, found)?),
        None => stock?,
    };
    Ok(xv6.map(|xv6| Xv6 { search_memo: memo.into(), ..xv6 }))
}

fn open_found(store: &Store, FoundLayout { superblock, rivals }: FoundLayout) -> Result<Xv6> {
    let mut xv6 = Xv6::new(superblock);
    xv6.note_unseen_pointers(store)?;
    if !rivals.is_empty()
        && let Some(variant) = &mut xv6.rules.variant
    {
        variant.rivals = rivals.iter().map(Superblock::words).collect();
        let choices = [&variant.name].into_iter().chain(&variant.rivals);
        let choices: Vec<String> = choices.map(|words| format!("--type xv6:{words}")).collect();
        xv6.rules.read_only =
            Some(format!("it fits several layouts; to write, choose {}", choices.join(" or ")));
    }
    Ok(xv6)
}

/// Says what the image is, if the layout that was named is not its own.
fn refuse_named(store: &Store, named: Option<RequestedLayout>) -> Result<()> {
    match search::prove(store, None, &mut SearchMemo::default()) {
        Ok(Some(found)) if named.is_none_or(|named| named.layout != found.superblock.layout) => {
            Err(other_layout::better_as(&found.superblock).to_error())
        }
        _ => other_layout::refuse_unopened(store),
    }
}

fn require_tables(store: &Store, superblock: &Superblock) -> Result<()> {
    let tables = superblock.offset(superblock.data().start);
    if tables > store.len() {
        fail!(
            CutShort,
            "the xv6 image is cut short: its tables take {} and the file has {}",
            byte_size(tables),
            store.len()
        );
    }
    Ok(())
}

fn open_changed(store: &Store, layout: DiskLayout) -> Result<Option<Xv6>> {
    let found = match Superblock::of_changed(store, layout)? {
        None => Superblock::infer(store, &[layout], 2)?,
        stored => stored,
    };
    let Some(superblock) = found else { return Ok(None) };
    require_tables(store, &superblock)?;
    Ok(Some(Xv6::new(superblock)))
}

fn open_stock(store: &Store, named: Option<DiskLayout>, hint: TypeHint) -> Result<Option<Xv6>> {
    let Some(superblock) = find_stock_superblock(store, named, hint)? else { return Ok(None) };
    require_tables(store, &superblock)?;
    if superblock.layout.kernel != Kernel::RiscV {
        return Ok(Some(Xv6::new(superblock)));
    }
    if named.is_some() {
        return Ok(Some(Xv6::new(superblock)));
    }
    let kernel = lab::kernel_of(store, superblock)?;
    let mut xv6 = Xv6::new(superblock.for_kernel(kernel.unwrap_or(Kernel::RiscV)));
    if kernel.is_none() {
        let has_symlinks = xv6.shows_symlinks(store)?;
        // A bare `xv6` names plain RISC-V, unless the image hints at the lab.
        let hints_at_lab = has_symlinks || superblock.size >= LAB.largest_file() / LAB.block_size;
        if hints_at_lab || !hint.is_forced() {
            xv6.leave_lab_open(store, has_symlinks)?;
        }
    }
    Ok(Some(xv6))
}

fn find_stock_superblock(
    store: &Store,
    named: Option<DiskLayout>,
    hint: TypeHint,
) -> Result<Option<Superblock>> {
    let detected = [Kernel::RiscV, Kernel::X86, Kernel::TailLog, Kernel::NoLog].map(DiskLayout::of);
    let layouts = if named.is_some() { named.as_slice() } else { &detected };
    for &layout in layouts {
        let stored = Superblock::read(store, layout)?;
        if stored.adds_up(store)? {
            return Ok(Some(stored));
        }
    }
    let fewest_right = if hint == TypeHint::None { 2 } else { 0 };
    if let Some(inferred) = Superblock::infer(store, layouts, fewest_right)? {
        return Ok(Some(inferred));
    }
    let stored = Superblock::read(store, layouts[0])?;
    let has_magic =
        stored.layout.kernel.is_risc_v() && read_numbers(store, LAB.block_size)?[0] == MAGIC_NUMBER;
    if stored.is_usable() && (has_magic || named.is_some()) {
        return Ok(Some(stored));
    } else if has_magic && hint != TypeHint::None {
        fail!(
            Damaged,
            "the xv6 superblock is damaged: its regions overlap, and the root cannot be found without it"
        );
    }
    Ok(None)
}
