/* The integers of the disk format. The host has to be little endian. */
typedef unsigned char uchar;
typedef unsigned short ushort;
typedef unsigned int uint;
