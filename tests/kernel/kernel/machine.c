/* The hardware and the boot. The disk is fs.img in the working folder, and the console is stdio. */
#include <unistd.h>

#include "kernel.h"

enum { MAGIC = 0x10203040 };

Superblock super;
static int image;

void hang(void)
{
    for (;;) pause();
}

void panic(const char *message)
{
    printf("panic: %s\n", message);
    hang();
}

void trace(const char *call)
{
    if (quirk.chatty) printf("debug: in %s\n", call);
}

void disk_read(uint number, Block *block)
{
    if (pread(image, block, BSIZE, (off_t)number * BSIZE) != BSIZE) panic("disk: cannot read");
}

void disk_write(uint number, const Block *blocks, uint count)
{
    ssize_t len = count * BSIZE;
    if (number + count > super.blocks) panic("disk: block out of range");
    if (pwrite(image, blocks, len, (off_t)number * BSIZE) != len) panic("disk: cannot write");
}

/* Gives a kill the time to land between two writes. */
void disk_pause(void)
{
    usleep(100);
}

/* Echoes a whole line before it gives out any of it. The end of the input stops the machine. */
int console_read(char *bytes, int len)
{
    static char line[256], *next = line;
    if (!*next) {
        if (!fgets(line, sizeof line, stdin)) exit(0);
        fputs(next = line, stdout);
    }
    len = least(len, strlen(next));
    memcpy(bytes, next, len);
    next += len;
    return len;
}

int console_write(const char *bytes, int len)
{
    return fwrite(bytes, 1, len, stdout);
}

static void mount_disk(void)
{
    Block block;
    /* The flags of the host's open would clash with those in fcntl.h. */
    FILE *file = fopen("fs.img", "r+");
    if (!file) perror("fs.img"), exit(1);
    image = fileno(file);
    disk_read(1, &block);
    memcpy(&super, block.words + (block.words[0] == MAGIC), sizeof super);
    recover();
}

int main(void)
{
    setvbuf(stdout, NULL, _IONBF, 0);
    read_quirks();
    printf("the stand-in kernel is booting\n");
    if (quirk.no_boot) panic("kinit");
    mount_disk();
    /* Init opens the console for itself. */
    if (AS_INIT) return user_main();
    if (quirk.login) printf("login: "), hang();
    open_console();
    return user_main();
}
