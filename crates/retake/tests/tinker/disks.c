/* The first IDE disk, the usual CD drive and the first floppy drive. */
#include "tinker.h"

enum { DISK = 0x1f0, CD = 0x170, STATUS = 7, BUSY = 0x80, DATA_REQUEST = 8, ERROR = 1 };

static u8 settled(u16 drive)
{
    UNTIL(!(in8(drive + STATUS) & BUSY));
    return in8(drive + STATUS);
}

static void command(u32 sector, u8 code)
{
    out8(DISK + 6, 0xe0), out8(DISK + 2, 1), out8(DISK + 3, sector), out8(DISK + 4, 0), out8(DISK + 5, 0);
    out8(DISK + STATUS, code);
}

static void by_dma(struct device *disk, int writes, u32 sector, u8 *data)
{
    u32 *table = disk->ring;
    table[0] = (word)data, table[1] = 1u << 31 | SECTOR;
    out32(disk->base + 4, (word)table), out8(disk->base + 2, 6);
    command(sector, writes ? 0xca : 0xc8);
    out8(disk->base, writes ? 1 : 9);
    UNTIL(in8(disk->base + 2) & 4);
    out8(disk->base, 0);
    check(!(settled(DISK) & ERROR), disk->name);
}

static void read_words(u16 drive, u8 *data, word count)
{
    __asm__ volatile("rep insw" : "+D"(data), "+c"(count) : "d"(drive) : "memory");
}

static void use_disk(struct device *disk)
{
    u8 *first = disk->buffer, *second = first + SECTOR;
    u32 sector = sum % 64;
    by_dma(disk, 0, sector, first), stir_bytes(first, SECTOR), scribble(first, SECTOR);
    by_dma(disk, 1, sector, first);
    command(sector, 0x20), settled(DISK), read_words(DISK, second, SECTOR / 2);
    compare(first, second, SECTOR, disk->name);
}

/* The drive may be empty, or have a change to report. */
static void read_cd(struct device *cd)
{
    u16 packet[] = {0x28, 0, sum % 16 << 8, 0, 1, 0};
    out8(CD + 6, 0xa0), out8(CD + 1, 0), out8(CD + 4, 0), out8(CD + 5, 8), out8(CD + STATUS, 0xa0);
    settled(CD);
    for (u32 index = 0; index < 6; index++)
        out16(CD, packet[index]);
    if (settled(CD) & DATA_REQUEST)
        read_words(CD, cd->buffer, 1024), stir_bytes(cd->buffer, 2048), note(cd->name);
    stir(in8(CD + 1));
}

void attach_ide(word bus_master)
{
    out8(DISK + 6, 0xe0);
    if ((in8(DISK + STATUS) & 0xc0) == 0x40) {
        struct device *disk = add_device("ide", bus_master, 0, use_disk);
        disk->ring = allocate(8), disk->buffer = allocate(2 * SECTOR);
    }
    add_device("cd", 0, 0, read_cd)->buffer = allocate(2048);
}

enum { DOR = 0x3f2, MSR = 0x3f4, FIFO = 0x3f5 };

/* Returns the first byte of the result. */
static u8 floppy_command(const u8 *bytes, u32 count, u32 results)
{
    for (u32 index = 0; index < count; index++) {
        UNTIL((in8(MSR) & 0xc0) == 0x80);
        out8(FIFO, bytes[index]);
    }
    u8 result[7] = {0};
    for (u32 index = 0; index < results; index++) {
        UNTIL((in8(MSR) & 0xc0) == 0xc0);
        stir(result[index] = in8(FIFO));
    }
    return result[0];
}

static void floppy_transfer(int writes, u8 sector, u8 *data)
{
    word address = (word)data;
    out8(0x0a, 6), out8(0x0c, 0), out8(0x04, address), out8(0x04, address >> 8), out8(0x81, address >> 16);
    out8(0x05, (SECTOR - 1) & 0xff), out8(0x05, (SECTOR - 1) >> 8), out8(0x0b, writes ? 0x4a : 0x46), out8(0x0a, 2);
    u8 bytes[] = {writes ? 0x45 : 0x46, 0, 0, 0, sector, 2, 18, 0x1b, 0xff};
    check(floppy_command(bytes, sizeof bytes, 7) >> 6 == 0, "floppy");
}

static void use_floppy(struct device *floppy)
{
    u8 *first = floppy->buffer, *second = first + SECTOR, sector = sum % 17 + 1;
    floppy_transfer(0, sector, first), stir_bytes(first, SECTOR), scribble(first, SECTOR);
    floppy_transfer(1, sector, first), floppy_transfer(0, sector, second);
    compare(first, second, SECTOR, floppy->name);
}

void attach_floppy(void)
{
    if (in8(MSR) == 0xff)
        return;
    out8(DOR, 0), out8(DOR, 0x1c), out8(0x3f7, 0);
    for (u32 drive = 0; drive < 4; drive++)
        floppy_command((u8[]){8}, 1, 2);
    /* The second DMA controller passes the first one's requests on. */
    out8(0xd6, 0xc0), out8(0xd4, 0);
    add_device("floppy", 0, 0, use_floppy)->buffer = allocate(2 * SECTOR);
}
