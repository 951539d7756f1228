/* What sfs.c can be told to do: QUIRKS=name,name in its environment. */

/*
 * Each bug, with a pattern that the title of its report has to match, and one for -t any. The second
 * is "-" for a bug that only the image or the handout shows.
 */
#define BUGS(X) \
    X(full_disk_aborts, "^(truncate|write) on a full disk.* crashes", "^write crashes.* all files together") \
    X(full_disk_gives_block_0, "^(truncate|write) on a full disk", "write.* all files together") \
    X(full_disk_leaks, "^(truncate|write) on a full disk.*leak", "loses space") \
    X(full_disk_hole_leaks, "^write on a full disk.*leak", "-") \
    X(full_disk_mkdir_succeeds, "^mkdir on a full disk", "mkdir.* all files together") \
    X(full_directory_replaces, "^(mkdir|create) in a full directory.* succeeds", "in a directory that has") \
    X(full_directory_leaks, "^mkdir in a full directory.*leak", "loses space") \
    X(full_directory_crashes, "^create in a full directory.* crashes", "in a directory that has.* crashes") \
    X(full_directory_hits_magic, "^(mkdir|create) in a full directory", "in a directory that has") \
    X(full_directory_returns_0, "in a full directory returns 0", "in a directory that has.* returns 0") \
    X(errno_lacks_minus, "other than 0 or a negative errno", "other than 0 or a negative errno") \
    X(short_image_exits, "ends early.* crashes", "^write.* crashes") \
    X(short_image_stays_short, "^truncate .*data-cut-short", "truncate.* crashes") \
    X(mkdir_takes_any_two, "^mkdir .*not adjacent", "space was freed") \
    X(mkdir_takes_the_next, "^mkdir .*not adjacent", "space was freed") \
    X(truncate_keeps_tail, "^truncate .*zeros", "truncate.*zeros") \
    X(truncate_keeps_freed, "^truncate .*zeros", "truncate.*zeros") \
    X(gap_keeps_freed, "^write .*zeros", "write.*zeros") \
    X(long_name_is_cut, "^(mkdir|create) of a name that is too long", "longer than 57 bytes") \
    X(long_name_lacks_nul, "^(mkdir|create) of a name that is too long", "longer than 57 bytes") \
    X(long_name_wrong_errno, "too long gives EINVAL", "-") \
    X(long_path_crashes, "over 100 bytes crashes", "longer than 100 bytes crashes") \
    X(block_too_many, "^(truncate|write) .*damages", "zeros") \
    X(block_too_few, "^(truncate|write) .*one byte into a block", "one byte past a multiple") \
    X(append_at_boundary_aborts, "^write .*from the end of a block.* crashes", "^write.* crashes") \
    X(lookup_races, "^read from several threads", "^read from several threads") \
    X(last_slot_unseen, "last slot", "in a directory that has") \
    X(ninth_entry_unlisted, "^readdir .*wrong names", "has 8 entries.*wrong names") \
    X(root_lookup_stops_at_16, "^stat .*ENOENT", "has 15 entries") \
    X(block_16_is_root, "^(readdir|stat) .*block 16", "readdir|stat") \
    X(empty_root_fails, "^readdir .*empty.* fails", "^readdir .*empty.* fails") \
    X(lookup_stops_at_namesake, "hold the same name", "hold the same name") \
    X(lookup_takes_prefix, "starts with the same letters", "starts with the same letters") \
    X(read_assumes_adjacent, "^read on scattered blocks", "^read .*wrong bytes") \
    X(unlink_leaks, "^unlink .*leak", "^unlink, .*loses space") \
    X(rmdir_ignores_entries, "^rmdir of a directory that is not empty", "^rmdir of a directory that is not empty") \
    X(rmdir_hangs, "^rmdir .*hangs", "^rmdir .*hangs") \
    X(rmdir_calls_own_mount, "^rmdir .*hangs", "^rmdir .*hangs") \
    X(write_adds_to_size, "^write over existing", "write over existing.*too large") \
    X(write_cuts_the_rest, "^write over existing", "write over existing.*too small") \
    X(write_starts_at_block, "^write .*wrong bytes", "write .*wrong bytes") \
    X(write_stops_at_nul, "^write of data with zero bytes", "write of data with zero bytes") \
    X(write_forgets_entry, "^write ", "write.*too small") \
    X(create_grows_image, "^create .*grow", "^create .*grow") \
    X(name_takes_any_byte, "of a name that the format does not allow", "-") \
    X(append_adds_the_size, "^write with O_APPEND", "write with O_APPEND") \
    X(one_current_file, "several files are open", "several files are open") \
    X(flush_fails, "^close .*fails with EPERM", "^close .*fails with EPERM") \
    X(access_knows_only_files, "^access .*fails with ENOENT", "^access .*fails with ENOENT") \
    X(all_are_listed_as_files, "^readdir .*wrong type", "^readdir .*wrong type") \
    X(blocks_are_in_bytes, "st_blocks in the wrong unit", "st_blocks in the wrong unit") \
    X(size_has_32_bits, "^truncate past 4 GiB", "truncate past 4 GiB")

/* Each of these bugs has a test of its own. */
#define OTHER_BUGS(X) \
    X(open_ignores_trunc, "", "") \
    X(open_returns_3, "", "") \
    X(mkdir_keeps_old_bytes, "", "") \
    X(release_crashes, "", "") \
    X(start_crashes, "", "") \
    X(second_start_crashes, "", "")

/* No handout forbids these, so none may be reported as a bug. */
#define HABITS(X) \
    X(full_is_eperm, "", "") \
    X(takes_highest_first, "", "") \
    X(writes_what_fits, "", "") \
    X(lacks_write, "", "") \
    X(full_directory_is_enoent, "", "") \
    X(unlink_is_a_stub, "", "") \
    X(floods_output, "", "") \
    X(maps_its_image, "", "") \
    X(leaves_a_child, "", "") \
    X(read_ignores_offset_in_block, "", "")

#include "switches.h"
