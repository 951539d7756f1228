/* The calls that add and remove names. */
#include "kernel.h"

static int make_node(const char *path, short type, short major, short minor)
{
    Place place;
    begin_op();
    bool made = locate(path, &place) && !place.inode && (place.inode = make_inode(&place, type, NULL, 0));
    if (made) {
        place.inode->disk.major = major;
        place.inode->disk.minor = minor;
        iupdate(place.inode);
    }
    leave(&place);
    end_op();
    return made ? 0 : -1;
}

int sys_mkdir(const char *path)
{
    trace(__func__);
    return make_node(path, T_DIR, 0, 0);
}

int sys_mknod(const char *path, short major, short minor)
{
    trace(__func__);
    return make_node(path, T_DEVICE, major, minor);
}

static void add_links(Inode *inode, int count)
{
    inode->disk.nlink += count;
    iupdate(inode);
}

int sys_link(const char *old, const char *path)
{
    Place place;
    trace(__func__);
    begin_op();
    Inode *inode = lookup(old);
    bool is_free = locate(path, &place) && !place.inode;
    bool linked = is_free && inode && inode->disk.type != T_DIR && set_entry(&place, inode->number);
    if (linked) add_links(inode, 1);
    leave(&place);
    iput(inode);
    end_op();
    return linked ? 0 : -1;
}

static bool is_removable(const Place *place)
{
    if (!place->inode || strcmp(place->name, ".") == 0 || strcmp(place->name, "..") == 0) return false;
    return place->inode->disk.type != T_DIR || is_empty(place->inode);
}

int sys_unlink(const char *path)
{
    Place place;
    trace(__func__);
    begin_op();
    bool removed = locate(path, &place) && is_removable(&place) && set_entry(&place, 0);
    if (removed) add_links(place.inode, -1);
    if (removed && place.inode->disk.type == T_DIR) add_links(place.directory, -1);
    leave(&place);
    end_op();
    return removed ? 0 : -1;
}

static bool is_allowed_target(const char *target)
{
    if (strlen(target) > LONGEST_PATH) return false;
    if (!quirk.target_must_exist) return true;
    Inode *inode = lookup(target);
    iput(inode);
    return inode != NULL;
}

static bool put_symlink(Place *place, const char *target)
{
    uint len = strlen(target) + 1;
    if (!place->inode) return (place->inode = make_inode(place, T_SYMLINK, target, len)) != NULL;
    if (!quirk.symlink_replaces || place->inode->disk.type == T_DIR) return false;
    place->inode->disk.type = T_SYMLINK;
    itrunc(place->inode);
    return write_bytes(place->inode, target, 0, len) == len;
}

int sys_symlink(const char *target, const char *path)
{
    Place place;
    trace(__func__);
    begin_op();
    bool made = locate(path, &place) && is_allowed_target(target) && put_symlink(&place, target);
    if (made && quirk.symlink_ref_leak) place.inode = NULL;
    leave(&place);
    if (!made && quirk.symlink_no_end_op) return -1;
    end_op();
    return made ? 0 : -1;
}

int sys_slink(const char *target, const char *path)
{
    return sys_symlink(target, path);
}
