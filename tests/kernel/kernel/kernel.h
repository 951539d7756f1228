/* What the parts of the kernel share. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "types.h"

#include "fcntl.h"
#include "fs.h"
#include "quirks.h"
#include "stat.h"

enum { ROOT = 1, LONGEST_PATH = 127 };

typedef union { uchar bytes[BSIZE]; uint words[NINDIRECT]; struct dinode inodes[BSIZE / sizeof(struct dinode)]; } Block;
typedef struct { uint blocks, data_blocks, inodes, log_blocks, log_at, inodes_at, bitmap_at; } Superblock;
typedef struct { uint number, references; struct dinode disk; } Inode;
/* Where a path leads. It holds a reference to `directory`, and to `inode` if the name exists. */
typedef struct { Inode *directory, *inode; char name[DIRSIZ + 1]; uint at; } Place;

static inline uint least(uint one, uint other) { return one < other ? one : other; }

/* machine.c */
extern Superblock super;
_Noreturn void hang(void);
_Noreturn void panic(const char *message);
void trace(const char *call);
void disk_read(uint number, Block *block);
void disk_write(uint number, const Block *blocks, uint count);
void disk_pause(void);
int console_read(char *bytes, int len);
int console_write(const char *bytes, int len);
int user_main(void);

/* log.c */
void recover(void);
void begin_op(void);
void end_op(void);
void block_read(uint number, Block *block);
void log_write(uint number, const Block *block);
void write_to_memory(uint number, const Block *block);
void write_past_log(uint number, const Block *block);

/* bitmap.c */
uint balloc(void);
void bfree(uint number);

/* tree.c */
long bmap(Inode *inode, uint index, bool grow);
void itrunc(Inode *inode);

/* inode.c */
Inode *iget(uint number);
Inode *ialloc(short type);
void iput(Inode *inode);
void iupdate(const Inode *inode);
uint read_bytes(Inode *inode, void *bytes, uint at, uint len);
uint write_bytes(Inode *inode, const void *bytes, uint at, uint len);

/* directory.c */
bool locate(const char *path, Place *place);
void leave(Place *place);
Inode *lookup(const char *path);
bool set_entry(const Place *place, uint number);
bool is_empty(Inode *directory);
Inode *make_inode(const Place *place, short type, const void *content, uint len);

/* files.c */
void open_console(void);
