/* What differs between libfuse 2 and 3. For 3, build with $(pkg-config --cflags --libs fuse3). */
#define _GNU_SOURCE
#if __has_include(<fuse_log.h>)
#define FUSE_USE_VERSION 31
#include <fuse.h>
#include <fuse_lowlevel.h>
/* A parameter or an argument that only libfuse 3 has. */
#define IN_3(more) , more
#define DEVICE_OF(session) fuse_session_fd(session)
#else
#define FUSE_USE_VERSION 26
#include <fuse.h>
#include <fuse/fuse_lowlevel.h>
#define IN_3(more)
#define DEVICE_OF(session) fuse_chan_fd(fuse_session_next_chan(session, NULL))
#endif
