/* Turns on the quirks that the environment names. */
#include "kernel.h"

Quirks quirk;

void read_quirks(void)
{
    const char *given = getenv("QUIRKS");
    char *rest = strdup(given ? given : "");
    for (char *dash; (dash = strchr(rest, '-'));) *dash = '_';
    for (char *word = strtok(rest, ","); word; word = strtok(NULL, ",")) {
#define AS_TEST(name) if (strcmp(word, #name) == 0) { quirk.name = true; continue; }
        BUGS(AS_TEST) HABITS(AS_TEST)
        fprintf(stderr, "unknown quirk %s\n", word);
        exit(2);
    }
    free(rest);
}
