// The user program that trykernel runs inside the kernel. It makes one call for each line that it
// reads from the console, and knows nothing of what is right.
//
// The tree's own #include lines come before this text. So do TRY_SYMLINK and TRY_SYNC, which name
// those calls if the kernel has them. It uses neither printf nor exit, as their arguments differ
// between kernels.
//
// The console takes long for each byte, so a request is one letter and its arguments:
//
//   o FLAGS PATH   open       c FD     close      f FD     fstat     d FD    list a directory
//   m PATH         mkdir      u PATH   unlink     l OLD NEW   link   y       sync
//   s TARGET PATH  symlink
//   r FD LEN       reads into the buffer, and gives the count and a sum of those bytes
//   h START LEN    gives a sum of part of the buffer, and 'x START LEN' gives its bytes
//   k FD LEN       skips so many bytes by reading them, as there is no lseek
//   w FD LEN KIND FIRST    writes the numbers from FIRST on: as text (t), binary (b) or zeros (z)
//
// Each line of a reply starts with '@':
//
//   @! BSIZE MAXFILE DIRSIZ HAS_O_TRUNC HAS_O_NOFOLLOW    the program has started
//   @.BYTES       a name or some bytes, with %XX for all but letters and digits; or only a sign of life
//   @= NUMBER...  the result, which ends the reply. Zeros at its end are left out

#define TRY_BUFFER 32768
#define TRY_LINE 128
#define TRY_WORDS 5

static char try_buffer[TRY_BUFFER];
static char try_out[800];
static int try_used;

static void try_put(char c)
{
    if (try_used < (int)sizeof try_out) try_out[try_used++] = c;
}

static void try_begin(char kind)
{
    try_used = 0;
    try_put('\n');
    try_put('@');
    try_put(kind);
}

static void try_number(long number)
{
    char digits[24];
    int count = 0;
    unsigned long rest = number < 0 ? -(unsigned long)number : (unsigned long)number;

    try_put(' ');
    if (number < 0) try_put('-');
    do {
        digits[count++] = (char)('0' + rest % 10);
        rest /= 10;
    } while (rest > 0);
    while (count > 0) try_put(digits[--count]);
}

// One write, so that nothing that the kernel prints lands inside the line.
static void try_end(void)
{
    try_put('\n');
    write(1, try_out, try_used);
}

static void try_part(const char *bytes, int len)
{
    try_begin('.');
    for (; len > 0; len--) {
        unsigned char c = (unsigned char)*bytes++;
        if ((c >= '0' && c <= '9') || ((c | 32) >= 'a' && (c | 32) <= 'z')) {
            try_put((char)c);
        } else {
            try_put('%');
            try_put("0123456789abcdef"[c >> 4]);
            try_put("0123456789abcdef"[c & 15]);
        }
    }
    try_end();
}

// FNV-1a, cut to 31 bits so that it is positive on any machine.
static int try_sum(const char *bytes, int len)
{
    unsigned int sum = 2166136261u;

    while (len-- > 0) sum = (sum ^ (unsigned char)*bytes++) * 16777619u;
    return (int)(sum >> 1);
}

// 0 for a word that is no number.
static int try_parse(const char *word)
{
    int number = 0;

    while (*word >= '0' && *word <= '9') number = number * 10 + (*word++ - '0');
    return number;
}

static int try_least(int one, int other)
{
    return one < other ? one : other;
}

static int try_flags(const char *letters)
{
    int flags = O_RDONLY;

    for (; *letters; letters++) {
        if (*letters == 'w') flags |= O_WRONLY;
        if (*letters == 'b') flags |= O_RDWR;
        if (*letters == 'c') flags |= O_CREATE;
#ifdef O_TRUNC
        if (*letters == 't') flags |= O_TRUNC;
#endif
#ifdef O_NOFOLLOW
        if (*letters == 'n') flags |= O_NOFOLLOW;
#endif
    }
    return flags;
}

// Returns what the last read gave.
static int try_list(int fd)
{
    struct dirent entry;
    int got, len;

    while ((got = read(fd, &entry, sizeof entry)) == (int)sizeof entry) {
        for (len = 0; len < (int)sizeof entry.name && entry.name[len];) len++;
        if (entry.inum != 0) try_part(entry.name, len);
    }
    return got;
}

// Returns how many bytes were passed.
static int try_skip(int fd, int len)
{
    int done = 0, got, reads = 0;

    while (done < len && (got = read(fd, try_buffer, try_least(len - done, TRY_BUFFER))) > 0) {
        done += got;
        if (++reads % 4 == 0) try_part("", 0);
    }
    return done;
}

// Adds 1 to a number whose digits end before `end`. Returns its first digit.
static char *try_count_up(char *first, char *end)
{
    while (end > first) {
        if (*--end < '9') {
            ++*end;
            return first;
        }
        *end = '0';
    }
    *--first = '1';
    return first;
}

// Returns the result of the last write. `done` gets the bytes of the writes before that one.
static int try_write(int fd, int len, char kind, const char *number, int *done)
{
    char line[TRY_LINE + 8], *end = line + sizeof line - 1, *first = end, *next;
    int at, piece, result;

    *end = '\n';
    for (at = 0; number[at]; at++) first--;
    for (at = 0; number[at]; at++) first[at] = number[at];
    for (next = first, *done = 0;; *done += piece) {
        piece = try_least(len - *done, TRY_BUFFER);
        for (at = 0; at < piece; at++) {
            char c = *next++;
            if (c == '\n') next = first = try_count_up(first, end);
            if (kind == 'z' || (kind == 'b' && c == '\n')) c = 0;
            try_buffer[at] = kind == 'b' && c == '1' ? (char)0xff : c;
        }
        result = write(fd, try_buffer, piece);
        if (result != piece || *done + piece == len) return result;
        try_part("", 0);
    }
}

static void try_serve(char **word)
{
    long result[4] = {-1, 0, 0, 0};
    int one = try_parse(word[1]), two = try_parse(word[2]), done = 0, count = 4, at;
    char request = word[0][0];
    struct stat status;

    if (request == 'o') result[0] = open(word[2], try_flags(word[1]));
    if (request == 'c') result[0] = close(one);
    if (request == 'd') result[0] = try_list(one);
    if (request == 'm') result[0] = mkdir(word[1]);
    if (request == 'u') result[0] = unlink(word[1]);
    if (request == 'l') result[0] = link(word[1], word[2]);
    if (request == 'k') result[0] = try_skip(one, two);
    if (request == 'h') result[0] = try_sum(try_buffer + one, two);
    if (request == 'x') try_part(try_buffer + one, two);
#ifdef TRY_SYMLINK
    if (request == 's') result[0] = TRY_SYMLINK(word[1], word[2]);
#endif
#ifdef TRY_SYNC
    if (request == 'y') TRY_SYNC();
#endif
    if (request == 'f' && (result[0] = fstat(one, &status)) >= 0) {
        result[1] = status.type;
        result[2] = status.nlink;
        result[3] = (long)status.size;
    }
    if (request == 'r') {
        // Bytes that the kernel counts and does not copy must not be right by chance.
        for (at = 0; at < two; at++) try_buffer[at] = '?';
        result[0] = read(one, try_buffer, two);
        result[1] = try_sum(try_buffer, try_least((int)result[0], two));
    }
    if (request == 'w') {
        result[0] = try_write(one, two, word[3][0], word[4], &done);
        result[1] = done;
    }
    try_begin('=');
    while (count > 0 && result[count - 1] == 0) count--;
    for (at = 0; at < count; at++) try_number(result[at]);
    try_end();
}

static void try_greet(void)
{
    int has_trunc = 0, has_nofollow = 0;
    long most_blocks = 0;

#ifdef O_TRUNC
    has_trunc = 1;
#endif
#ifdef O_NOFOLLOW
    has_nofollow = 1;
#endif
#ifdef MAXFILE
    most_blocks = (long)(MAXFILE);
#endif
    try_begin('!');
    try_number(BSIZE);
    try_number(most_blocks);
    try_number(DIRSIZ);
    try_number(has_trunc);
    try_number(has_nofollow);
    try_end();
}

int main(void)
{
    static char line[TRY_LINE + 1];
    char *word[TRY_WORDS];
    int len, words, at;

#ifdef TRY_AS_INIT
    // Device 1 is the console in every xv6.
    if (open("console", O_RDWR) < 0) {
        mknod("console", 1, 1);
        open("console", O_RDWR);
    }
    dup(0);
    dup(0);
#endif
    try_greet();
    for (;;) {
        for (len = 0; len < TRY_LINE && read(0, line + len, 1) == 1 && line[len] != '\n';) len++;
        line[len] = 0;
        for (at = 0, words = 0; words < TRY_WORDS; words++) {
            word[words] = line + at;
            while (at < len && line[at] != ' ') at++;
            if (at < len) line[at++] = 0;
        }
        if (len > 0) try_serve(word);
    }
}
