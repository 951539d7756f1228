/*
 * An SFS driver on libfuse 2 or 3 that shares nothing with chalkfs. It is correct until quirks.h
 * turns a bug on. usage: sfs [FUSE OPTION]... -i IMAGE MOUNTPOINT, or sfs --list-bugs
 */
#include "fuse_versions.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "quirks.h"

enum {
    BLOCK = 512, BLOCKS = 16384, END = 0xfffe, UNUSED = 0xffff,
    ROOT_AT = 16, TABLE_AT = 4112, DATA_AT = 36880, WHOLE = DATA_AT + BLOCKS * BLOCK,
    ROOT_SLOTS = 64, SLOTS = 16, LONGEST_NAME = 57,
};
#define DIRECTORY 0x80000000u

typedef struct { char name[LONGEST_NAME + 1]; uint16_t first; uint32_t size; } Entry;
typedef struct { off_t at; int slots; } Directory;
/* An entry, and where it stands in the image. */
typedef struct { Entry entry; off_t at; } Place;

static const Directory root = {ROOT_AT, ROOT_SLOTS};
static const Entry free_slot = {.first = UNUSED};
static const char zeros[2 * BLOCK];
static int image;
static char *mapped;
static const char *mount_point;
static uint16_t table[BLOCKS];

static void disk_read(void *bytes, size_t len, off_t at)
{
    if (pread(image, bytes, len, at) == (ssize_t)len) return;
    fprintf(stderr, "\033[31mcannot read <%zu> bytes at %lld\033[0m\n", len, (long long)at);
    exit(1);
}

static void disk_write(const void *bytes, size_t len, off_t at)
{
    if (mapped && at + len <= WHOLE) memcpy(mapped + at, bytes, len);
    else if (pwrite(image, bytes, len, at) != (ssize_t)len) abort();
}

static off_t data_at(unsigned block) { return DATA_AT + (off_t)block * BLOCK; }
static unsigned next(unsigned block) { return block < BLOCKS ? table[block] : END; }
static size_t least(size_t one, size_t other) { return one < other ? one : other; }
static int no_room(void) { return quirk.full_is_eperm ? -EPERM : -ENOSPC; }

/* No block before this one is free. */
static unsigned search_start;

static void set_next(unsigned block, unsigned to)
{
    if (block >= BLOCKS) return;
    table[block] = to;
    if (to == UNUSED) search_start = least(search_start, block);
    disk_write(&table[block], 2, TABLE_AT + 2 * block);
}

static unsigned nth_block(unsigned block, size_t steps)
{
    while (steps--) block = next(block);
    return block;
}

static void release(unsigned block)
{
    while (block < BLOCKS) {
        unsigned after = next(block);
        if (quirk.release_crashes && after != END) printf("freeing block %u\n", block), raise(SIGSEGV);
        set_next(block, UNUSED);
        block = after;
    }
}

static size_t free_blocks(void)
{
    size_t count = 0;
    for (unsigned block = 0; block < BLOCKS; block++) count += table[block] == UNUSED;
    return count;
}

/* Takes a block, or the first of two adjacent ones. */
static unsigned take(unsigned count)
{
    while (search_start < BLOCKS && table[search_start] != UNUSED) search_start++;
    for (unsigned number = quirk.takes_highest_first ? 0 : search_start; number + count <= BLOCKS; number++) {
        unsigned block = quirk.takes_highest_first ? BLOCKS - count - number : number;
        if (table[block] != UNUSED || table[block + count - 1] != UNUSED) continue;
        set_next(block, END);
        return block;
    }
    return END;
}

static Directory directory_of(const Entry *entry)
{
    if (quirk.block_16_is_root && entry->first == ROOT_AT) return root;
    return (Directory){data_at(entry->first), SLOTS};
}

static Place slot_of(Directory directory, int slot)
{
    Place place = {.at = directory.at + slot * sizeof(Entry)};
    disk_read(&place.entry, sizeof(Entry), place.at);
    return place;
}

static int find_in(Directory directory, const char *name, Place *place)
{
    int slots = directory.slots - quirk.last_slot_unseen;
    if (quirk.root_lookup_stops_at_16 && slots > SLOTS) slots = SLOTS;
    size_t compared = strlen(name) + !quirk.lookup_takes_prefix;
    Entry entries[ROOT_SLOTS];
    disk_read(entries, slots * sizeof(Entry), directory.at);
    for (int slot = 0; slot < slots; slot++) {
        *place = (Place){entries[slot], directory.at + slot * sizeof(Entry)};
        if (compared <= sizeof place->entry.name && memcmp(place->entry.name, name, compared) == 0)
            return 0;
    }
    return -ENOENT;
}

static int find(const char *path, Place *place)
{
    static char shared[PATH_MAX];
    char own[PATH_MAX], *rest = strcpy(quirk.lookup_races ? shared : own, path + 1);
    if (quirk.long_path_crashes && strlen(path) > 100) abort();
    if (quirk.lookup_races) usleep(20);
    Directory directory = root;
    for (;;) {
        const char *name = strsep(&rest, "/");
        if (strlen(name) > LONGEST_NAME) return -ENOENT;
        if (find_in(directory, name, place) != 0) return -ENOENT;
        if (!rest || (quirk.lookup_stops_at_namesake && strcmp(name, rest) == 0)) return 0;
        if (!(place->entry.size & DIRECTORY)) return -ENOTDIR;
        directory = directory_of(&place->entry);
    }
}

static int find_directory(const char *path, Directory *directory)
{
    Place place;
    *directory = root;
    if (strlen(path) <= 1) return 0;
    int error = find(path, &place);
    if (!error) *directory = directory_of(&place.entry);
    return error;
}

static int do_getattr(const char *path, struct stat *status IN_3(struct fuse_file_info *file))
{
    Place place = {.entry.size = DIRECTORY};
    int error = path[1] ? find(path, &place) : 0;
    bool is_directory = place.entry.size & DIRECTORY;
    *status = (struct stat){.st_nlink = 1, .st_uid = getuid(), .st_gid = getgid()};
    status->st_mode = is_directory ? S_IFDIR | 0755 : S_IFREG | 0644;
    status->st_size = is_directory ? 0 : place.entry.size;
    status->st_blocks = quirk.blocks_are_in_bytes ? status->st_size : (status->st_size + 511) / 512;
    if (quirk.floods_output) printf("%*s\n", 40000, path);
    return error;
}

static int do_readdir(const char *path, void *out, fuse_fill_dir_t fill, off_t from,
                      struct fuse_file_info *file IN_3(enum fuse_readdir_flags flags))
{
    Directory directory;
    int error = find_directory(path, &directory), count = 0;
    if (error) return error;
    if (quirk.ninth_entry_unlisted && directory.slots == SLOTS) directory.slots = 8;
    for (int slot = 0; slot < directory.slots; slot++) {
        Entry entry = slot_of(directory, slot).entry;
        struct stat status = {.st_mode = entry.size & DIRECTORY && !quirk.all_are_listed_as_files ? S_IFDIR : S_IFREG};
        if (entry.name[0]) count += 1 + fill(out, entry.name, &status, 0 IN_3(0));
    }
    return quirk.empty_root_fails && !path[1] && count == 0 ? -EBADF : 0;
}

/* The path that was opened last. */
static char current[PATH_MAX];

static int do_read(const char *path, char *bytes, size_t len, off_t at, struct fuse_file_info *file)
{
    Place place;
    int error = find(quirk.one_current_file ? current : path, &place);
    if (error || at >= place.entry.size) return error;
    len = least(len, place.entry.size - at);
    unsigned block = nth_block(place.entry.first, at / BLOCK);
    size_t skip = quirk.read_ignores_offset_in_block ? 0 : at % BLOCK;
    for (size_t done = 0, part; done < len; done += part, skip = 0) {
        part = least(len - done, BLOCK - skip);
        disk_read(bytes + done, part, data_at(block) + skip);
        block = quirk.read_assumes_adjacent ? block + 1 : next(block);
    }
    return len;
}

static int give_blocks_to_directory(Entry *entry)
{
    unsigned first = take(quirk.mkdir_takes_any_two || quirk.mkdir_takes_the_next ? 1 : 2);
    entry->first = first;
    if (first == END) return quirk.full_disk_mkdir_succeeds ? 0 : no_room();
    unsigned second = quirk.mkdir_takes_any_two ? take(1) : first + 1;
    if (second >= BLOCKS) return release(first), no_room();
    set_next(first, second);
    set_next(second, END);
    for (int slot = 0; slot < SLOTS && !quirk.mkdir_keeps_old_bytes; slot++)
        disk_write(&free_slot, sizeof(Entry), data_at(slot < 8 ? first : second) + slot % 8 * sizeof(Entry));
    return 0;
}

static int add_entry(const char *path, Entry entry)
{
    const char *name = strrchr(path, '/') + 1;
    bool is_directory = entry.size & DIRECTORY;
    if (strlen(name) > (size_t)LONGEST_NAME + (quirk.long_name_is_cut || quirk.long_name_lacks_nul))
        return quirk.long_name_wrong_errno ? -EINVAL : -ENAMETOOLONG;
    for (const char *letter = name; *letter; letter++)
        if ((*letter < ' ' || *letter > '~') && !quirk.name_takes_any_byte) return -EINVAL;
    if (quirk.long_name_is_cut) {
        char *copy = strcpy(malloc(LONGEST_NAME + 1), name);
        free(copy);
    }
    memcpy(entry.name, name, least(strlen(name), LONGEST_NAME + quirk.long_name_lacks_nul));

    Directory directory;
    char *parent = strndup(path, name - 1 - path);
    int error = find_directory(parent, &directory), slot = 0;
    free(parent);
    if (error) return error;
    while (slot < directory.slots && slot_of(directory, slot).entry.name[0]) slot++;
    off_t at = directory.at + slot * sizeof(Entry);
    if (slot == directory.slots) {
        if (quirk.full_directory_crashes && !is_directory) abort();
        if (quirk.full_directory_leaks && is_directory) give_blocks_to_directory(&entry);
        if (quirk.full_directory_returns_0) return 0;
        if (quirk.full_directory_is_enoent) return -ENOENT;
        if (!quirk.full_directory_replaces && !quirk.full_directory_hits_magic) return no_room();
        at = quirk.full_directory_replaces ? at - (off_t)sizeof(Entry) : 0;
    }
    if (is_directory && (error = give_blocks_to_directory(&entry))) return error;
    disk_write(&entry, sizeof entry, at);
    return 0;
}

static int do_mkdir(const char *path, mode_t mode)
{
    return add_entry(path, (Entry){.size = DIRECTORY});
}

static int do_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
    while (quirk.create_grows_image) disk_write(zeros, 1, lseek(image, 0, SEEK_END) + (1 << 20));
    if (quirk.one_current_file) strcpy(current, path);
    return add_entry(path, (Entry){.first = END});
}

static int do_unlink(const char *path)
{
    Place place;
    int error = find(path, &place);
    if (error || (quirk.unlink_is_a_stub && !(place.entry.size & DIRECTORY))) return error;
    bool skips_the_first = quirk.unlink_leaks && !(place.entry.size & DIRECTORY);
    release(nth_block(place.entry.first, skips_the_first));
    disk_write(&free_slot, sizeof(Entry), place.at);
    return 0;
}

/* The request is taken and never answered, so not even SIGKILL ends the wait. */
static void *take_a_request(void *session)
{
    static char request[1 << 21];
    return read(DEVICE_OF(session), request, sizeof request) > 0 ? request : NULL;
}

static void wait_on_own_mount(void)
{
    pthread_t thread;
    struct statvfs status;
    pthread_create(&thread, NULL, take_a_request, fuse_get_session(fuse_get_context()->fuse));
    for (;;) statvfs(mount_point, &status);
}

static int do_rmdir(const char *path)
{
    Directory directory;
    int error = find_directory(path, &directory);
    while (quirk.rmdir_hangs) pause();
    if (quirk.rmdir_calls_own_mount) wait_on_own_mount();
    for (int slot = 0; !error && !quirk.rmdir_ignores_entries && slot < directory.slots; slot++)
        if (slot_of(directory, slot).entry.name[0]) error = quirk.errno_lacks_minus ? ENOTEMPTY : -ENOTEMPTY;
    return error ? error : do_unlink(path);
}

static size_t blocks_for(size_t size)
{
    if (size > 0 && quirk.block_too_many) return size / BLOCK + 1;
    if (size > 1 && quirk.block_too_few) size--;
    return (size + BLOCK - 1) / BLOCK;
}

static void clear_block(unsigned block, bool is_write)
{
    char old[BLOCK];
    bool is_stored = data_at(block + 1) <= lseek(image, 0, SEEK_END);
    bool keeps_bytes = is_write ? quirk.gap_keeps_freed : quirk.truncate_keeps_freed;
    if (quirk.short_image_exits) disk_read(old, BLOCK, data_at(block));
    if (is_stored ? !keeps_bytes : is_write || !quirk.short_image_stays_short)
        disk_write(zeros, BLOCK, data_at(block));
}

static int resize(Entry *entry, size_t size, bool is_write)
{
    size_t had = 0, wanted = blocks_for(size), tail = entry->size % BLOCK;
    for (unsigned block = entry->first; block < BLOCKS && had < BLOCKS; block = next(block)) had++;
    if (wanted > had && wanted - had > free_blocks()) {
        if (quirk.full_disk_aborts) abort();
        if (quirk.full_disk_leaks) take(1);
        if (!quirk.full_disk_gives_block_0 || wanted > BLOCKS) return no_room();
    }
    if (size > entry->size && tail && (is_write || !quirk.truncate_keeps_tail))
        disk_write(zeros, BLOCK - tail, data_at(nth_block(entry->first, entry->size / BLOCK)) + tail);
    size_t kept = least(had, wanted);
    unsigned last = kept ? nth_block(entry->first, kept - 1) : END;
    release(kept ? next(last) : entry->first);
    if (kept) set_next(last, END); else entry->first = END;
    for (; kept < wanted; kept++) {
        unsigned block = take(1);
        if (block == END) block = 0;
        clear_block(block, is_write);
        if (kept) set_next(last, block); else entry->first = block;
        last = block;
    }
    entry->size = size;
    return 0;
}

static int do_truncate(const char *path, off_t size IN_3(struct fuse_file_info *file))
{
    if (quirk.size_has_32_bits) size = (uint32_t)size;
    Place place;
    int error = find(path, &place);
    if (!error) error = resize(&place.entry, size, false);
    if (!error) disk_write(&place.entry, sizeof(Entry), place.at);
    return error;
}

/* Only libfuse 3 passes O_TRUNC on. */
static int do_open(const char *path, struct fuse_file_info *file)
{
    if (quirk.one_current_file) strcpy(current, path);
    if (quirk.open_returns_3) return 3;
    return file->flags & O_TRUNC && !quirk.open_ignores_trunc ? do_truncate(path, 0 IN_3(file)) : 0;
}

static int do_flush(const char *path, struct fuse_file_info *file) { return -1; }

static int do_access(const char *path, int wanted)
{
    Place place;
    return find(path, &place) == 0 && !(place.entry.size & DIRECTORY) ? 0 : -ENOENT;
}

static int do_write(const char *path, const char *bytes, size_t len, off_t at,
                    struct fuse_file_info *file)
{
    Place place;
    int error = find(quirk.one_current_file ? current : path, &place);
    if (error) return error;
    if (quirk.append_adds_the_size && file->flags & O_APPEND) at += place.entry.size;
    size_t old = place.entry.size, room = (blocks_for(old) + free_blocks()) * BLOCK;
    if (quirk.append_at_boundary_aborts && old > 0 && (size_t)at == old && old % BLOCK == 0) abort();
    if (quirk.writes_what_fits && room > (size_t)at) len = least(len, room - at);
    size_t size = at + len > old || quirk.write_cuts_the_rest ? at + len : old;
    if (quirk.write_adds_to_size && (size_t)at < old) size = old + len;
    if (quirk.full_disk_hole_leaks && (size_t)at > old && size > room) take(1);
    if ((error = resize(&place.entry, size, true))) return error;
    if (!quirk.write_forgets_entry || blocks_for(size) != blocks_for(old))
        disk_write(&place.entry, sizeof(Entry), place.at);

    size_t stored = quirk.write_stops_at_nul ? strnlen(bytes, len) : len;
    size_t skip = quirk.write_starts_at_block ? 0 : at % BLOCK;
    unsigned block = nth_block(place.entry.first, at / BLOCK);
    for (size_t done = 0, part; done < stored && block < BLOCKS; done += part, skip = 0) {
        part = least(stored - done, BLOCK - skip);
        disk_write(bytes + done, part, data_at(block) + skip);
        block = next(block);
    }
    return len;
}

int main(int count, char **words)
{
    if (count == 2 && strcmp(words[1], "--list-bugs") == 0) return list_bugs(), 0;
    read_quirks();
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    bool is_in_background = false;
    image = -1;
    mount_point = words[count - 1];
    for (int at = 0; at < count; at++) {
        if (strcmp(words[at], "-i") == 0 && at + 1 < count) image = open(words[++at], O_RDWR);
        else if (strcmp(words[at], "--background") == 0) is_in_background = true;
        else fuse_opt_add_arg(&arguments, words[at]);
    }
    if (image < 0) return fputs("cannot open the image\n", stderr), 1;
    if (!is_in_background) fuse_opt_add_arg(&arguments, "-f");
    if (quirk.leaves_a_child && fork() == 0) for (setsid();;) pause();
    if (quirk.maps_its_image && lseek(image, 0, SEEK_END) >= WHOLE)
        mapped = mmap(NULL, WHOLE, PROT_WRITE, MAP_SHARED, image, 0);
    if (quirk.start_crashes) raise(SIGSEGV);
    disk_read(table, sizeof table, TABLE_AT);
    if (quirk.second_start_crashes && table[0] != UNUSED) raise(SIGSEGV);
    struct fuse_operations operations = {
        .getattr = do_getattr, .readdir = do_readdir, .read = do_read,
        .mkdir = do_mkdir, .rmdir = do_rmdir, .create = do_create, .unlink = do_unlink,
        .truncate = do_truncate, .write = quirk.lacks_write ? NULL : do_write, .open = do_open,
        .flush = quirk.flush_fails ? do_flush : NULL,
        .access = quirk.access_knows_only_files ? do_access : NULL,
    };
    return fuse_main(arguments.argc, arguments.argv, &operations, NULL);
}
