/* The calls of the kernel. It also has sync, and slink as a second name for symlink. */
struct stat;

int open(const char*, int);
int close(int);
int read(int, void*, int);
int write(int, const void*, int);
int fstat(int, struct stat*);
int dup(int);
int mkdir(const char*);
int mknod(const char*, short, short);
int link(const char*, const char*);
int unlink(const char*);
int symlink(const char*, const char*);
