/* A placeholder that prints a prompt for each line. */
#include "kernel/types.h"
#include "user/user.h"
#include "kernel/fcntl.h"

int main(void)
{
    char letter = '\n';
    do {
        if (letter == '\n') write(1, "$ ", 2);
    } while (read(0, &letter, 1) == 1);
    return 0;
}
