/* Turns on the BUGS, OTHER_BUGS and HABITS that the environment names: QUIRKS=name,name. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define AS_FIELD(name, title, title_without_format) bool name;
static struct { BUGS(AS_FIELD) OTHER_BUGS(AS_FIELD) HABITS(AS_FIELD) } quirk;

static void list_bugs(void)
{
#define AS_LINE(name, title, title_without_format) puts(#name "\t" title "\t" title_without_format);
    BUGS(AS_LINE)
}

static void read_quirks(void)
{
    const char *given = getenv("QUIRKS");
    char *rest = strdup(given ? given : "");
    for (char *word = strtok(rest, ","); word; word = strtok(NULL, ",")) {
#define AS_TEST(name, title, title_without_format) if (strcmp(word, #name) == 0) { quirk.name = true; continue; }
        BUGS(AS_TEST) OTHER_BUGS(AS_TEST) HABITS(AS_TEST)
        fprintf(stderr, "unknown quirk %s\n", word);
        exit(2);
    }
    free(rest);
}
