/* The inodes in memory, and their content. */
#include <stddef.h>

#include "kernel.h"

enum { TABLE_SLOTS = 50, PER_BLOCK = BSIZE / sizeof(struct dinode) };

/* A slot without references is free, and nothing in it is used again. */
static Inode table[TABLE_SLOTS];

static uint block_of(uint number) { return super.inodes_at + number / PER_BLOCK; }

static struct dinode load(uint number)
{
    Block block;
    block_read(block_of(number), &block);
    return block.inodes[number % PER_BLOCK];
}

/* Saves the first `len` bytes. */
static void store(uint number, const struct dinode *disk, size_t len)
{
    Block block;
    block_read(block_of(number), &block);
    memcpy(&block.inodes[number % PER_BLOCK], disk, len);
    log_write(block_of(number), &block);
}

void iupdate(const Inode *inode)
{
    size_t old_len = offsetof(struct dinode, addrs) + (NDIRECT + 1) * sizeof(uint);
    store(inode->number, &inode->disk, quirk.iupdate_omits ? old_len : sizeof inode->disk);
}

Inode *iget(uint number)
{
    Inode *spare = NULL;
    for (Inode *slot = table; slot < table + TABLE_SLOTS; slot++) {
        if (slot->references == 0) spare = slot;
        else if (slot->number == number) return slot->references++, slot;
    }
    if (!spare) panic("iget: no inodes");
    *spare = (Inode){number, 1, load(number)};
    if (spare->disk.type == 0) panic("iget: the inode is free");
    return spare;
}

/* Gives an inode without links, or NULL if none is free. */
Inode *ialloc(short type)
{
    for (uint number = ROOT + 1; number < super.inodes; number++) {
        if (load(number).type != 0) continue;
        store(number, &(struct dinode){.type = type}, sizeof(struct dinode));
        return iget(number);
    }
    if (quirk.panics_when_full) panic("ialloc: no inodes");
    return NULL;
}

/* Takes NULL too. The last reference frees an inode that has no links. */
void iput(Inode *inode)
{
    if (!inode || --inode->references > 0 || inode->disk.nlink > 0) return;
    inode->disk.type = 0;
    itrunc(inode);
}

/* A missing block reads as zeros. */
uint read_bytes(Inode *inode, void *bytes, uint at, uint len)
{
    len = at < inode->disk.size ? least(len, inode->disk.size - at) : 0;
    for (uint done = 0, part; done < len; done += part, at += part) {
        Block block = {0};
        long number = bmap(inode, at / BSIZE, false);
        part = least(len - done, BSIZE - at % BSIZE);
        if (number >= 0) block_read(number, &block);
        memcpy((char *)bytes + done, block.bytes + at % BSIZE, part);
    }
    return len;
}

/* Gives the count: what fits on a full disk, and 0 if the file would pass MAXFILE. */
uint write_bytes(Inode *inode, const void *bytes, uint at, uint len)
{
    uint done = 0;
    long number;
    if (at > inode->disk.size || (unsigned long)at + len > (unsigned long)MAXFILE * BSIZE) return 0;
    while (done < len && (number = bmap(inode, at / BSIZE, true)) >= 0) {
        Block block;
        uint part = least(len - done, BSIZE - at % BSIZE);
        block_read(number, &block);
        memcpy(block.bytes + at % BSIZE, (const char *)bytes + done, part);
        log_write(number, &block);
        done += part, at += part;
    }
    if (at > inode->disk.size) inode->disk.size = at;
    iupdate(inode);
    return done;
}
