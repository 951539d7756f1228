/* Paths and entries. Every path starts at the root, and no symlink is followed here. */
#include "kernel.h"

enum { ENTRY = sizeof(struct dirent) };

/* Sets `inode`, and sets `at` to the name's entry or else to the first free one. */
static void search(Place *place)
{
    struct dirent entry;
    place->inode = NULL;
    place->at = place->directory->disk.size;
    for (uint at = 0; read_bytes(place->directory, &entry, at, ENTRY) == ENTRY; at += ENTRY) {
        if (entry.inum == 0) place->at = least(place->at, at);
        if (entry.inum == 0 || strncmp(entry.name, place->name, DIRSIZ) != 0) continue;
        place->inode = iget(entry.inum);
        place->at = at;
        return;
    }
}

/*
 * Fails unless all but the last name are directories. Long names are cut. The caller calls leave
 * either way.
 */
bool locate(const char *path, Place *place)
{
    *place = (Place){.inode = iget(ROOT), .name = "."};
    if (!*path || strlen(path) > LONGEST_PATH) return false;
    while (*(path += strspn(path, "/"))) {
        size_t len = strcspn(path, "/");
        if (!place->inode || place->inode->disk.type != T_DIR) return false;
        iput(place->directory);
        place->directory = place->inode;
        memset(place->name, 0, sizeof place->name);
        memcpy(place->name, path, least(len, DIRSIZ));
        search(place);
        path += len;
    }
    return true;
}

void leave(Place *place)
{
    iput(place->inode);
    iput(place->directory);
}

/* Gives a reference, or NULL. */
Inode *lookup(const char *path)
{
    Place place;
    Inode *found = locate(path, &place) && place.inode ? iget(place.inode->number) : NULL;
    leave(&place);
    return found;
}

/* Number 0 frees the entry. */
bool set_entry(const Place *place, uint number)
{
    struct dirent entry = {.inum = number};
    if (number) memcpy(entry.name, place->name, DIRSIZ);
    return write_bytes(place->directory, &entry, place->at, ENTRY) == ENTRY;
}

bool is_empty(Inode *directory)
{
    struct dirent entry;
    uint names = 0;
    for (uint at = 0; read_bytes(directory, &entry, at, ENTRY) == ENTRY; at += ENTRY) names += entry.inum != 0;
    return names <= 2;
}

/* Gives a reference to a new inode at a place that has none, or NULL if there is no room. */
Inode *make_inode(const Place *place, short type, const void *content, uint len)
{
    Inode *inode = ialloc(type);
    if (!inode) return NULL;
    struct dirent dots[] = {{inode->number, "."}, {place->directory->number, ".."}};
    if (type == T_DIR) content = dots, len = sizeof dots;
    if (write_bytes(inode, content, 0, len) < len || !set_entry(place, inode->number)) return iput(inode), NULL;
    inode->disk.nlink = 1;
    iupdate(inode);
    place->directory->disk.nlink += type == T_DIR;
    iupdate(place->directory);
    return inode;
}
