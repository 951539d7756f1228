//! Which of the superblock's numbers is which, given where the tables lie.
//!
//! A stock order may have a number that does not add up. Any other order has to add up in full.

use std::cmp::Reverse;

use super::super::disk_layout::{DiskLayout, EntryShape, InodeShape, LAB};
use super::super::field_order::{FieldOrder, FieldRole};
use super::super::inodes::ROOT;
use super::super::kernel::Kernel;
use super::super::superblock::{FIRST_REGION, MAGIC_NUMBER, Superblock, bitmap_blocks};
use super::tables::Tables;
use crate::device::Store;
use crate::error::Result;

pub fn find(
    store: &Store,
    tables: &Tables,
    inode: InodeShape,
    entry: EntryShape,
) -> Result<Option<Superblock>> {
    let layout = |kernel: Kernel, order: FieldOrder| {
        let kernel =
            if kernel == Kernel::RiscV && inode == LAB.inode { Kernel::Lab } else { kernel };
        DiskLayout { order, inode, entry, ..tables.layout(kernel) }
    };
    let root =
        tables.inode_start * tables.block_size + tables.layout(Kernel::X86).inode_offset(ROOT.0);
    let own = own_order(tables, inode.pointer(0).read(store, root)?).map(|order| {
        layout(
            if order.position(FieldRole::Magic).is_some() { Kernel::RiscV } else { Kernel::X86 },
            order,
        )
    });
    let stock: Vec<DiskLayout> =
        stock_kernels(tables).map(|kernel| layout(kernel, FieldOrder::of(kernel))).collect();
    let leads_here = |found: &Superblock| {
        (found.inode_start, found.bitmap_start) == (tables.inode_start, tables.bitmap_start)
    };
    for layout in own.into_iter().chain(stock.iter().copied()) {
        if let Some(found) = Superblock::of_changed(store, layout)?.filter(leads_here)
            && (Some(layout) != own || has_log_header(store, &found)?)
        {
            return with_later_fields(tables, found).with_swap_fields(store).map(Some);
        }
    }
    let inferred = Superblock::infer(store, &stock, 2)?.filter(leads_here);
    Ok(match inferred {
        Some(inferred) if inferred.audit(store)?.len() <= 1 => Some(inferred),
        _ => None,
    })
}

/// If a wrong number has made a swap area pass for the log, its first number is seldom a count.
fn has_log_header(store: &Store, found: &Superblock) -> Result<bool> {
    let count = u32::from_le_bytes(store.array(found.offset(found.log_start))?);
    Ok(u64::from(count) < found.log_blocks)
}

/// In RISC-V's order and block size, another first number is a wrong magic and not a new field.
fn stock_kernels(tables: &Tables) -> impl Iterator<Item = Kernel> {
    let [size, data_blocks, _, log, ..] = tables.numbers;
    let data_start = tables.bitmap_start + bitmap_blocks(size, tables.block_size);
    let has_no_log = log == 0 || data_start + data_blocks == size;
    let may_have_magic = size == MAGIC_NUMBER || tables.block_size == LAB.block_size;
    let oldest = if has_no_log { Kernel::NoLog } else { Kernel::TailLog };
    may_have_magic.then_some(Kernel::RiscV).into_iter().chain([Kernel::X86, oldest])
}

/// The older kernels' stock superblocks are held to zeros after their last field.
fn with_later_fields(tables: &Tables, mut found: Superblock) -> Superblock {
    let (order, stored) = (found.layout.order, found.layout.stored_order());
    let later =
        (order.roles().len()..stored.roles().len()).rfind(|index| tables.numbers[*index] != 0);
    found.layout.order = later.map_or(order, |index| order.with(index, FieldRole::Other));
    found
}

/// None unless the numbers add up in an order that no stock kernel has.
fn own_order(tables: &Tables, root_block: u64) -> Option<FieldOrder> {
    let Tables { numbers, inode_start, bitmap_start, .. } = *tables;
    let mut order = FieldOrder::new(&[]);
    if let Some(index) = numbers.iter().position(|number| *number == MAGIC_NUMBER) {
        order = order.with(index, FieldRole::Magic);
    }
    let bitmap = order.spare().find(|index| numbers[*index] == bitmap_start)?;
    let inodes = order
        .spare()
        .filter(|index| numbers[*index] == inode_start)
        .min_by_key(|index| index.abs_diff(bitmap))?;
    let order = with_sizes(
        tables,
        order.with(bitmap, FieldRole::BitmapStart).with(inodes, FieldRole::InodeStart),
        root_block,
    )?;
    let order = with_log(tables, order)?;
    let order = order.with(tables.inode_count(order.spare())?, FieldRole::Inodes);
    let is_part_of =
        |kernel: Kernel| {
            let stock = FieldOrder::of(kernel);
            order.roles().iter().enumerate().all(|(index, role)| {
                *role == FieldRole::Other || stock.position(*role) == Some(index)
            })
        };
    let is_stock = is_part_of(Kernel::X86)
        || is_part_of(Kernel::RiscV) && stock_kernels(tables).any(|kernel| kernel == Kernel::RiscV);
    (!is_stock).then_some(order)
}

fn pairs(order: FieldOrder) -> impl Iterator<Item = (usize, usize)> {
    order.spare().flat_map(move |one| {
        order.spare().filter(move |other| *other != one).map(move |other| (one, other))
    })
}

/// The size less the data blocks is where the data starts, give or take a swap area.
fn with_sizes(tables: &Tables, order: FieldOrder, root_block: u64) -> Option<FieldOrder> {
    let numbers = tables.numbers;
    let rank = |(size, data): (usize, usize)| {
        if numbers[data] == 0 {
            return None;
        }
        let start = numbers[size].checked_sub(numbers[data])?;
        let usual = tables.bitmap_start + bitmap_blocks(numbers[size], tables.block_size);
        let is_exact = start == usual || start == root_block;
        let is_off_by_swap = order.spare().any(|swap| {
            ![size, data].contains(&swap)
                && numbers[swap] > FIRST_REGION
                && start.abs_diff(usual) == numbers[swap]
        });
        // A swap area at the end and the data blocks add up either way round.
        let has_swap_start = order.spare().any(|index| numbers[index] == usual + numbers[data]);
        let fits = tables.data().contains(&(numbers[size] - 1)) && (is_exact || is_off_by_swap);
        fits.then_some((
            numbers[size] == tables.image_blocks,
            is_exact,
            has_swap_start,
            data == size + 1,
            Reverse((size, data)),
        ))
    };
    let (.., Reverse((size, data))) = pairs(order).filter_map(rank).max()?;
    Some(order.with(size, FieldRole::Size).with(data, FieldRole::DataBlocks))
}

/// A swap area beside the log has a start and a length too, so the likelier length decides.
fn with_log(tables: &Tables, order: FieldOrder) -> Option<FieldOrder> {
    let numbers = tables.numbers;
    let rank = |(length, start): (usize, usize)| {
        let (blocks, first) = (numbers[length], numbers[start]);
        let left = tables.inode_start.checked_sub(first + blocks)?;
        let is_swap = |index: usize| {
            ![length, start].contains(&index) && [left, first + blocks].contains(&numbers[index])
        };
        let fits = blocks > FIRST_REGION
            && first >= FIRST_REGION
            && (left == 0 || first == FIRST_REGION && order.spare().any(is_swap));
        let is_usual = Kernel::ALL.iter().any(|kernel| kernel.usual().log == blocks);
        let fits_header = blocks <= tables.block_size / 4;
        let precedes_inodes = order.position(FieldRole::InodeStart) == Some(start + 1);
        let swap_start = if first == FIRST_REGION { first + blocks } else { FIRST_REGION };
        let explains_swap = order.spare().any(|index| numbers[index] == swap_start);
        fits.then_some((
            is_usual,
            fits_header,
            explains_swap,
            precedes_inodes,
            Reverse((length, start)),
        ))
    };
    let (.., Reverse((length, start))) = pairs(order).filter_map(rank).max()?;
    Some(order.with(length, FieldRole::LogBlocks).with(start, FieldRole::LogStart))
}
