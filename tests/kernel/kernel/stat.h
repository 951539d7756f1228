/* What fstat gives. */
#define T_DIR 1
#define T_FILE 2
#define T_DEVICE 3
#define T_SYMLINK 4

struct stat { short type, nlink; uint size; };
