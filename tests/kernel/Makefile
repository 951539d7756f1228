# The flags have their own file, as trykernel edits them out of a Makefile.
include warnings.mk

QEMU = ./machine
MKFS ?= chalkfs mkfs
LAYOUT ?= triple

# NUMBERS makes a file of about 40 blocks.
ifeq ($(LAYOUT),triple)
SHAPE = -DLAYOUT_TRIPLE
FORMAT = -t xv6:x86,direct=10,indirect=1+2+3,symlinks --size 20480000
NUMBERS = 4300
else ifeq ($(LAYOUT),small)
SHAPE = -DLAYOUT_SMALL
FORMAT = -t xv6:riscv
NUMBERS = 8400
else ifeq ($(LAYOUT),lab)
SHAPE = -DLAYOUT_LAB
FORMAT = -t xv6:lab
NUMBERS = 8400
else
$(error LAYOUT must be triple, small or lab)
endif

AS_INIT := $(if $(shell grep -l TRY_AS_INIT user/init.c),1,0)
PROGRAM = $(if $(filter 1,$(AS_INIT)),user/init.c,user/sh.c)
CALLS = open close read write fstat dup mkdir mknod link unlink symlink slink sync
RENAMES = -Dmain=user_main $(foreach name,$(CALLS),-D$(name)=sys_$(name))
HEADERS = $(wildcard kernel/*.h user/*.h)
KERNEL = $(wildcard kernel/*.c)

machine: program.o $(KERNEL) $(HEADERS)
	$(CC) $(WARNINGS) $(SHAPE) -DAS_INIT=$(AS_INIT) -o $@ program.o $(KERNEL)

program.o: user/sh.c user/init.c $(HEADERS)
	$(CC) $(WARNINGS) $(SHAPE) $(RENAMES) -ffreestanding -nostdinc -I. -c -o $@ $(PROGRAM)

# The file of numbers stands for the programs, so that the image shows its first indirect pointer.
fs.img: README
	seq $(NUMBERS) > numbers
	$(MKFS) -q --force --no-sync $(FORMAT) $@ /README:README /numbers:numbers

qemu: machine fs.img
	$(QEMU) -nographic -drive file=fs.img,format=raw

clean:
	rm -f machine program.o numbers fs.img

.PHONY: qemu clean
