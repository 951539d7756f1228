/* The trees of pointers that lead from an inode to its blocks. */
#include "kernel.h"

/* The way to a block: a pointer of the inode, then an entry in each of `depth` pointer blocks. */
typedef struct { uint pointer, depth, entries[3]; } Route;

static Route route_to(uint index)
{
    if (index < NDIRECT) return (Route){.pointer = index};
    uint rest = index - NDIRECT, depth = 1;
    for (uint span = NINDIRECT; rest >= span; span *= NINDIRECT) rest -= span, depth++;
    if (depth > DEEPEST) panic("bmap: out of range");

    uint low = rest % NINDIRECT, middle = rest / NINDIRECT % NINDIRECT, high = rest / NINDIRECT / NINDIRECT;
    if (depth == 2 && quirk.bmap_index) low = rest % NDIRECT;
    if (depth == 3 && quirk.triple_index) middle = rest / NINDIRECT % NDIRECT;
    if (depth == 1) return (Route){NDIRECT, 1, {low}};
    if (depth == 3) return (Route){NDIRECT + 2, 3, {high, middle, low}};
    if (quirk.swapped_indices) return (Route){NDIRECT + 1, 2, {low, middle}};
    return (Route){NDIRECT + 1, 2, {middle, low}};
}

static void save_pointers(uint number, const Block *block, uint depth, uint level)
{
    if (quirk.bmap_no_log && depth == 2 && level == 1) write_to_memory(number, block);
    else if (quirk.unlogged_pointer) write_past_log(number, block);
    else log_write(number, block);
}

/* Gives the number of a file's block, or -1 if it has none. With `grow`, the caller saves the inode. */
long bmap(Inode *inode, uint index, bool grow)
{
    Route route = route_to(index);
    uint *top = &inode->disk.addrs[route.pointer];
    if (grow && !*top) *top = balloc();
    uint number = *top;
    for (uint level = 0; number && level < route.depth; level++) {
        Block block;
        block_read(number, &block);
        uint *entry = &block.words[route.entries[level]];
        if (grow && !*entry && (*entry = balloc())) save_pointers(number, &block, route.depth, level);
        number = *entry;
    }
    if (quirk.unchecked_balloc && route.depth >= 2) return number;
    return number ? (long)number : -1;
}

/* `height` is 0 for a data block, and `depth` for the top of the tree. */
static void free_tree(uint number, uint height, uint depth)
{
    if (!number) return;
    if (height > 0) {
        Block block;
        block_read(number, &block);
        for (uint entry = 0; entry < NINDIRECT; entry++) free_tree(block.words[entry], height - 1, depth);
    }
    if (quirk.triple_leak && depth == 3 && height == 2) return;
    bfree(number);
}

void itrunc(Inode *inode)
{
    for (uint pointer = 0; pointer < NDIRECT + DEEPEST; pointer++) {
        uint depth = pointer < NDIRECT ? 0 : pointer - NDIRECT + 1, *top = &inode->disk.addrs[pointer];
        if (!*top || (depth == 2 && quirk.itrunc_leak)) continue;
        free_tree(*top, depth, depth);
        if (depth == 2 && quirk.itrunc_panics) bfree(*top);
        if (depth == 2 && quirk.itrunc_keeps_pointer) continue;
        *top = 0;
    }
    inode->disk.size = 0;
    iupdate(inode);
}
