/*
 * A driver with a layout of its own, on libfuse 2 or 3: a table of paths in memory, which it saves as
 * text in ./state when it is unmounted. usage: memory [FUSE OPTION]... MOUNTPOINT, or memory --list-bugs
 */
#include "fuse_versions.h"

#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

/* Each bug, with a pattern that the title of its report has to match. */
#define BUGS(X) \
    X(name_ends_at_semicolon, "", "punctuation") \
    X(listing_matches_prefix, "", "starts with the same letters") \
    X(listing_offset_is_short, "", "readdir gives the wrong names.* several replies") \
    X(rmdir_keeps_its_inode, "", "^rmdir crashes.* many times") \
    X(times_are_swapped, "", "access time as the modification time") \
    X(write_keeps_the_time, "", "old modification time") \
    X(offset_has_32_bits, "", "write past 4 GiB") \
    X(fsync_fails, "", "^fsync .*fails with EIO") \
    X(chmod_empties_the_file, "", "^after chmod") \
    X(full_disk_crashes, "", "crashes.* all files together") \
    X(write_counts_whole_pages, "", "^write .*wrong count")

/* Each of these bugs has a test of its own. */
#define OTHER_BUGS(X) \
    X(write_is_wrong_past_512, "", "") \
    X(large_truncate_crashes, "", "") \
    X(first_rename_crashes, "", "") \
    X(first_rmdir_fails, "", "") \
    X(saves_nothing, "", "") \
    X(rmdir_is_recursive, "", "") \
    X(truncate_is_a_stub, "", "")

/* None of these may be reported as a bug. */
#define HABITS(X) \
    X(full_is_eio, "", "") \
    X(prints_getattr, "", "") \
    X(loses_first_option, "", "")

#include "switches.h"

enum { NODES = 280, LONGEST_PATH = 400, CAPACITY = 800000, INODES = 1020 };

typedef struct { char path[LONGEST_PATH + 1]; mode_t mode; time_t time; size_t size; char *bytes; } Node;

static Node nodes[NODES] = {{.path = "/", .mode = S_IFDIR | 0755}};
static size_t total;
static int inodes;

static int no_room(void) { return quirk.full_is_eio ? -EIO : -ENOSPC; }

/* A free node has the empty path. */
static Node *find(const char *path)
{
    for (Node *node = nodes; node < nodes + NODES; node++)
        if (strcmp(node->path, path) == 0) return node;
    return NULL;
}

/* The rest of a node's path, if it lies beneath the directory. */
static const char *beneath(const Node *node, const char *directory)
{
    size_t len = directory[1] ? strlen(directory) : 0;
    if (node == nodes || strncmp(node->path, directory, len) != 0 || !node->path[len]) return NULL;
    return node->path[len] == '/' ? node->path + len + 1 : NULL;
}

/* Whether no driver has come here before. The mark outlives the working folder. */
static bool is_first_time(void) { return mkdir(getenv("MARK"), 0700) == 0; }

static int do_getattr(const char *path, struct stat *status IN_3(struct fuse_file_info *file))
{
    if (quirk.prints_getattr) fprintf(stderr, "getattr %s\n", path);
    const Node *node = find(path);
    if (!node) return -ENOENT;
    *status = (struct stat){.st_mode = node->mode, .st_nlink = 1, .st_uid = getuid(), .st_size = node->size};
    status->st_mtime = node->time;
    return 0;
}

static int do_readdir(const char *path, void *out, fuse_fill_dir_t fill, off_t from,
                      struct fuse_file_info *file IN_3(enum fuse_readdir_flags flags))
{
    /* An offset counts the bytes of the listing before it. */
    off_t at = 0;
    if (quirk.listing_offset_is_short) from = (int16_t)from;
    for (const Node *node = nodes; node < nodes + NODES; node++) {
        const char *name = beneath(node, path);
        size_t len = strlen(path);
        if (!name && quirk.listing_matches_prefix && len > 1 && strncmp(node->path, path, len) == 0 && node->path[len])
            name = strrchr(node->path, '/') + 1;
        if (!name || strchr(name, '/')) continue;
        at += 24 + strlen(name);
        if (at > from && fill(out, name, NULL, at IN_3(0))) break;
    }
    return 0;
}

static int do_mknod(const char *path, mode_t mode, dev_t device)
{
    Node *node = find("");
    if (strlen(path) > LONGEST_PATH) return -ENAMETOOLONG;
    if (!node) return no_room();
    if (++inodes > INODES) exit(1);
    *node = (Node){.mode = mode, .time = time(NULL)};
    strcpy(node->path, path);
    return 0;
}

static int do_mkdir(const char *path, mode_t mode) { return do_mknod(path, S_IFDIR | mode, 0); }

static int resize(Node *node, size_t size)
{
    if (total - node->size + size > CAPACITY) {
        if (quirk.full_disk_crashes) abort();
        return no_room();
    }
    node->bytes = realloc(node->bytes, size + 1);
    if (size > node->size) memset(node->bytes + node->size, 0, size - node->size);
    total = total - node->size + size;
    node->size = size;
    return 0;
}

static int do_unlink(const char *path)
{
    Node *node = find(path);
    inodes -= !(S_ISDIR(node->mode) && quirk.rmdir_keeps_its_inode);
    total -= node->size;
    free(node->bytes);
    *node = (Node){.size = 0};
    return 0;
}

static int do_rmdir(const char *path)
{
    for (Node *node = nodes; node < nodes + NODES; node++) {
        if (!beneath(node, path)) continue;
        if (!quirk.rmdir_is_recursive) return -ENOTEMPTY;
        do_unlink(node->path);
    }
    return quirk.first_rmdir_fails && is_first_time() ? 1 : do_unlink(path);
}

static int do_rename(const char *from, const char *to IN_3(unsigned flags))
{
    if (quirk.first_rename_crashes && is_first_time()) abort();
    Node *own = find(from), *replaced = find(to);
    if (strlen(to) > LONGEST_PATH) return -ENAMETOOLONG;
    for (Node *node = nodes; node < nodes + NODES; node++) {
        if (beneath(node, to)) return -ENOTEMPTY;
        if (beneath(node, from) && strlen(node->path) - strlen(from) + strlen(to) > LONGEST_PATH) return -ENAMETOOLONG;
    }
    if (replaced) do_unlink(to);
    for (Node *node = nodes; node < nodes + NODES; node++) {
        if (node != own && !beneath(node, from)) continue;
        char *rest = strdup(node->path + strlen(from));
        strcpy(stpcpy(node->path, to), rest);
        free(rest);
    }
    return 0;
}

static int do_truncate(const char *path, off_t size IN_3(struct fuse_file_info *file))
{
    if (quirk.large_truncate_crashes && size > 5000 && size < 20000) abort();
    return quirk.truncate_is_a_stub ? 0 : resize(find(path), size);
}

static int do_open(const char *path, struct fuse_file_info *file)
{
    return file->flags & O_TRUNC ? do_truncate(path, 0 IN_3(file)) : 0;
}

static int do_read(const char *path, char *bytes, size_t len, off_t at, struct fuse_file_info *file)
{
    const Node *node = find(path);
    if ((size_t)at >= node->size) return 0;
    if (len > node->size - at) len = node->size - at;
    memcpy(bytes, node->bytes + at, len);
    return len;
}

static int do_write(const char *path, const char *bytes, size_t len, off_t at, struct fuse_file_info *file)
{
    Node *node = find(path);
    if (quirk.offset_has_32_bits) at = (uint32_t)at;
    if (quirk.write_counts_whole_pages && (len -= len % 4096) == 0) return 0;
    int error = at + len > node->size ? resize(node, at + len) : 0;
    if (error) return error;
    memcpy(node->bytes + at, bytes, len);
    if (quirk.write_is_wrong_past_512 && at + len > 512) memset(node->bytes + 512, '?', at + len - 512);
    if (!quirk.write_keeps_the_time) node->time = time(NULL);
    return len;
}

static int do_chmod(const char *path, mode_t mode IN_3(struct fuse_file_info *file))
{
    Node *node = find(path);
    if (quirk.chmod_empties_the_file) return resize(node, 0);
    node->mode = (node->mode & S_IFMT) | (mode & 07777);
    return 0;
}

static int do_utimens(const char *path, const struct timespec times[2] IN_3(struct fuse_file_info *file))
{
    struct timespec given = times[!quirk.times_are_swapped];
    if (given.tv_nsec != UTIME_OMIT) find(path)->time = given.tv_nsec == UTIME_NOW ? time(NULL) : given.tv_sec;
    return 0;
}

static int do_fsync(const char *path, int only_data, struct fuse_file_info *file)
{
    return quirk.fsync_fails ? -EIO : 0;
}

/* Each node is its path, a NUL, a line of numbers, and its bytes. */
static void save(FILE *state)
{
    for (Node *node = nodes + 1; node < nodes + NODES && !quirk.saves_nothing; node++) {
        if (!node->path[0]) continue;
        fprintf(state, "%s%c%o %ld %zu\n", node->path, quirk.name_ends_at_semicolon ? ';' : 0, node->mode, node->time, node->size);
        if (node->size) fwrite(node->bytes, 1, node->size, state);
    }
    fclose(state);
}

static void load(FILE *state)
{
    char *path = NULL;
    size_t room, size;
    Node saved;
    for (ssize_t len; (len = getdelim(&path, &room, quirk.name_ends_at_semicolon ? ';' : 0, state)) > 0;) {
        path[len - 1] = 0;
        if (fscanf(state, "%o %ld %zu%*c", &saved.mode, &saved.time, &size) != 3) break;
        do_mknod(path, saved.mode, 0);
        Node *node = find(path);
        node->time = saved.time;
        if (resize(node, size) != 0 || fread(node->bytes, 1, size, state) != size) break;
    }
    free(path);
}

int main(int count, char **words)
{
    if (count == 2 && strcmp(words[1], "--list-bugs") == 0) return list_bugs(), 0;
    read_quirks();
    FILE *state = fopen("state", "a+");
    if (!state) return perror("state"), 1;
    load(state);
    struct fuse_operations operations = {
        .getattr = do_getattr, .readdir = do_readdir, .mknod = do_mknod, .mkdir = do_mkdir,
        .unlink = do_unlink, .rmdir = do_rmdir, .rename = do_rename, .truncate = do_truncate,
        .open = do_open, .read = do_read, .write = do_write, .chmod = do_chmod,
        .utimens = do_utimens, .fsync = do_fsync,
    };
    int code = fuse_main(count - quirk.loses_first_option, words + quirk.loses_first_option, &operations, NULL);
    if (ftruncate(fileno(state), 0) != 0) return 1;
    rewind(state);
    save(state);
    return code;
}
