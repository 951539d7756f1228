/* Takes and frees blocks. */
#include "kernel.h"

enum { BITS = 8 * BSIZE };

/* No block before this one is free. */
static uint search_start;

static uint map_of(uint number) { return super.bitmap_at + number / BITS; }
static bool is_marked(const Block *map, uint number) { return map->bytes[number % BITS / 8] >> number % 8 & 1; }

static void flip(Block *map, uint number)
{
    map->bytes[number % BITS / 8] ^= 1 << number % 8;
    log_write(map_of(number), map);
}

/* Gives a block of zeros, or 0 if the disk is full. */
uint balloc(void)
{
    static const Block zeros;
    Block map;
    for (uint first = search_start; search_start < super.blocks; search_start++) {
        if (search_start == first || search_start % BITS == 0) block_read(map_of(search_start), &map);
        if (is_marked(&map, search_start)) continue;
        flip(&map, search_start);
        log_write(search_start, &zeros);
        return search_start++;
    }
    if (quirk.panics_when_full) panic("balloc: out of blocks");
    return 0;
}

void bfree(uint number)
{
    Block map;
    if (number >= super.blocks) panic("bfree: block out of range");
    block_read(map_of(number), &map);
    if (!is_marked(&map, number)) panic("freeing free block");
    flip(&map, number);
    search_start = least(search_start, number);
}
