/* The redo log. Changed blocks wait in memory until a commit. */
#include "kernel.h"

/* A call usually changes no more than CALL_BLOCKS blocks. */
enum { MOST_SLOTS = 30, CALL_BLOCKS = 16, MOST_OUTSTANDING = 3 };

static uint homes[MOST_SLOTS], used, outstanding;
static Block waiting[MOST_SLOTS];
/* By block number: what write_to_memory was given, or NULL. */
static Block **unsaved;

static uint slots(void) { return least(super.log_blocks - 1, MOST_SLOTS); }
static bool nearly_full(void) { return used + CALL_BLOCKS > slots(); }

/* Gives `used` for a block that is not waiting. */
static uint slot_of(uint number)
{
    uint slot = 0;
    while (slot < used && homes[slot] != number) slot++;
    return slot;
}

static void write_header(void)
{
    Block header = {.words = {used}};
    memcpy(header.words + 1, homes, used * sizeof *homes);
    disk_write(super.log_at, &header, 1);
}

/* Adjacent blocks go without a pause, which keeps large files quick. */
static void install(void)
{
    for (uint slot = 0; slot < used; slot++) {
        if (slot == 0 || homes[slot] != homes[slot - 1] + 1) disk_pause();
        disk_write(homes[slot], &waiting[slot], 1);
    }
    used = 0;
    write_header();
}

static void commit(void)
{
    if (used == 0) return;
    disk_write(super.log_at + 1, waiting, used);
    disk_pause();
    write_header();
    install();
}

void recover(void)
{
    Block header;
    unsaved = calloc(super.blocks, sizeof *unsaved);
    disk_read(super.log_at, &header);
    if (header.words[0] == 0) return;
    if (header.words[0] > slots()) panic("recover: bad log header");
    used = quirk.no_recovery ? 0 : header.words[0];
    for (uint slot = 0; slot < used; slot++) {
        homes[slot] = header.words[1 + slot];
        disk_read(super.log_at + 1 + slot, &waiting[slot]);
    }
    install();
}

void begin_op(void)
{
    /* There is one process, so a wait for another call to end lasts for ever. */
    if (outstanding == MOST_OUTSTANDING || nearly_full()) hang();
    outstanding++;
}

void end_op(void)
{
    if (--outstanding == 0 && (!quirk.needs_sync || nearly_full())) commit();
}

int sys_sync(void)
{
    trace(__func__);
    if (outstanding == 0) commit();
    return 0;
}

void block_read(uint number, Block *block)
{
    uint slot = slot_of(number);
    if (number >= super.blocks) panic("block_read: block out of range");
    if (unsaved[number]) *block = *unsaved[number];
    else if (slot < used) *block = waiting[slot];
    else disk_read(number, block);
}

void log_write(uint number, const Block *block)
{
    /* Freeing a scattered file can change more than CALL_BLOCKS blocks of the bitmap. */
    if (quirk.needs_sync && slot_of(number) == slots()) commit();
    uint slot = slot_of(number);
    if (slot == slots()) panic("log_write: the log is full");
    if (slot == used) homes[used++] = number;
    waiting[slot] = *block;
    free(unsaved[number]);
    unsaved[number] = NULL;
}

/* Only bugs call this and write_past_log. */
void write_to_memory(uint number, const Block *block)
{
    if (!unsaved[number]) unsaved[number] = malloc(sizeof *block);
    *unsaved[number] = *block;
}

void write_past_log(uint number, const Block *block)
{
    uint slot = slot_of(number);
    if (slot < used) waiting[slot] = *block;
    disk_write(number, block, 1);
    disk_pause();
}
