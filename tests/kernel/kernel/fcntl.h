/* The flags of open. */
#define O_RDONLY 0
#define O_WRONLY 1
#define O_RDWR 2
#define O_CREATE 4
#define O_TRUNC 8
#define O_NOFOLLOW 16
