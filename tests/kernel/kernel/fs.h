/* The disk format. After NDIRECT direct pointers, an inode has one of each depth from 1 to DEEPEST. */
#if defined LAYOUT_SMALL
#define BSIZE 1024
#define NDIRECT 12
#define DEEPEST 1
#elif defined LAYOUT_LAB
#define BSIZE 1024
#define NDIRECT 11
#define DEEPEST 2
#else
#define BSIZE 512
#define NDIRECT 10
#define DEEPEST 3
#endif

#define NINDIRECT (BSIZE / 4)
#define MAXFILE (NDIRECT + NINDIRECT * (1 + NINDIRECT * ((DEEPEST > 1) + NINDIRECT * (DEEPEST > 2))))
#define DIRSIZ 14

struct dinode { short type, major, minor, nlink; uint size, addrs[NDIRECT + DEEPEST]; };
struct dirent { ushort inum; char name[DIRSIZ]; };
