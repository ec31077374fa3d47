/* Virtio's network card, disk and source of entropy, on each transport. */
#include "tinker.h"

enum { NEXT = 1, WRITE = 2, HEADER = 12, FRAME = 2048 };

struct queue {
    volatile struct {
        u64 address;
        u32 length;
        u16 flags, next;
    } *descriptors;
    volatile u16 *available, *used;
    u16 size, seen;
};

#define QUEUE(device, number) ((struct queue *)(device)->ring + (number))

static void set_status(struct device *device, u8 status)
{
    switch (device->second) {
    case LEGACY: out8(device->base + 18, status); break;
    case MODERN: AT(u8, device->base + 0x14) = status; break;
    case MMIO: AT(u32, device->base + 0x70) = status;
    }
}

/* All transports get the legacy layout. */
static void set_up_queue(struct device *device, u16 number)
{
    struct queue *queue = QUEUE(device, number);
    word base = device->base;
    queue->size = 8;
    if (device->second == LEGACY)
        out16(base + 14, number), queue->size = in16(base + 12);
    queue->descriptors = allocate(18 * queue->size + 6);
    queue->available = (u16 *)(queue->descriptors + queue->size);
    queue->used = allocate(8 * queue->size + 6);
    word parts[] = {(word)queue->descriptors, (word)queue->available, (word)queue->used};
    switch (device->second) {
    case LEGACY:
        out32(base + 8, parts[0] / PAGE);
        break;
    case MODERN:
        AT(u16, base + 0x16) = number, AT(u16, base + 0x18) = queue->size;
        for (u32 part = 0; part < 3; part++)
            AT(u32, base + 0x20 + 8 * part) = parts[part];
        AT(u16, base + 0x1c) = 1;
        break;
    case MMIO:
        AT(u32, base + 0x30) = number, AT(u32, base + 0x38) = queue->size;
        for (u32 part = 0; part < 3; part++)
            AT(u32, base + 0x80 + 16 * part) = parts[part];
        AT(u32, base + 0x44) = 1;
    }
}

static void describe(struct queue *queue, u16 index, void *buffer, u32 length, u16 flags)
{
    queue->descriptors[index].address = (word)buffer, queue->descriptors[index].length = length;
    queue->descriptors[index].flags = flags, queue->descriptors[index].next = index + 1;
}

/* Offers the chain that starts at the first descriptor. */
static void offer(struct device *device, u16 number)
{
    BARRIER();
    QUEUE(device, number)->available[1]++;
    switch (device->second) {
    case LEGACY: out16(device->base + 16, number); break;
    case MODERN: AT(u16, device->base + 0x3000) = number; break;
    case MMIO: AT(u32, device->base + 0x50) = number;
    }
}

static void acknowledge(struct device *device)
{
    switch (device->second) {
    case LEGACY: stir(in8(device->base + 19)); break;
    case MODERN: stir(AT(u8, device->base + 0x1000)); break;
    case MMIO: AT(u32, device->base + 0x64) = AT(u32, device->base + 0x60);
    }
}

static void transact(struct device *device, u16 number)
{
    struct queue *queue = QUEUE(device, number);
    offer(device, number);
    UNTIL(queue->used[1] == queue->available[1]);
    BARRIER();
}

/* Sends each frame back. */
static void poll_network(struct device *device)
{
    struct queue *queue = QUEUE(device, 0);
    acknowledge(device);
    while (queue->used[1] != queue->seen) {
        u32 length = queue->used[4 + 4 * (queue->seen++ % queue->size)];
        stir_bytes(device->buffer, length), note(device->name);
        device->buffer[0] = 0;
        describe(QUEUE(device, 1), 0, device->buffer, length, 0);
        transact(device, 1);
        offer(device, 0);
    }
}

/* Tells whether it worked. */
static int transfer(struct device *device, int writes, u32 sector, u8 *data)
{
    u32 *request = (u32 *)device->buffer;
    request[0] = writes, request[2] = sector, request[4] = 0xff;
    describe(QUEUE(device, 0), 0, request, 16, NEXT);
    describe(QUEUE(device, 0), 1, data, SECTOR, writes ? NEXT : NEXT | WRITE);
    describe(QUEUE(device, 0), 2, request + 4, 1, WRITE);
    transact(device, 0);
    return request[4] == 0;
}

static void use_disk(struct device *device)
{
    u8 *first = device->buffer + SECTOR, *second = first + SECTOR;
    u32 sector = sum % 64;
    /* A drive for discs may be empty, and takes no writes. */
    if (!transfer(device, 0, sector, first))
        return;
    stir_bytes(first, SECTOR), scribble(first, SECTOR);
    if (transfer(device, 1, sector, first) && transfer(device, 0, sector, second))
        compare(first, second, SECTOR, device->name);
    else
        note("virtio-cd");
}

static void draw_entropy(struct device *device)
{
    describe(QUEUE(device, 0), 0, device->buffer, 16, WRITE);
    transact(device, 0);
    stir_bytes(device->buffer, 16), note(device->name);
}

void attach_virtio(u32 kind, enum transport transport, word base)
{
    static const char *const names[][3] = {
        [1] = {"legacy-virtio-net", "virtio-net", "mmio-virtio-net"},
        [2] = {"legacy-virtio-blk", "virtio-blk", "mmio-virtio-blk"},
        [4] = {"legacy-virtio-rng", "virtio-rng", "mmio-virtio-rng"},
    };
    struct device *device = kind == 1 ? add_device(names[kind][transport], base, poll_network, 0)
                                      : add_device(names[kind][transport], base, acknowledge,
                                                   kind == 2 ? use_disk : draw_entropy);
    device->second = transport, device->ring = allocate(2 * sizeof(struct queue)), device->buffer = allocate(PAGE);
    set_status(device, 3);
    /* Mergeable buffers give the legacy header the length of the modern one. Bit 32 is version 1. */
    u32 features[] = {kind == 1 ? 1 << 15 : 0, 1};
    if (transport == LEGACY)
        out32(base + 4, features[0]);
    for (u32 half = 0; half < 2 && transport != LEGACY; half++) {
        AT(u32, base + (transport == MODERN ? 0x08 : 0x24)) = half;
        AT(u32, base + (transport == MODERN ? 0x0c : 0x20)) = features[half];
    }
    set_status(device, transport == LEGACY ? 3 : 11);
    for (u16 number = 0; number < (kind == 1 ? 2 : 1); number++)
        set_up_queue(device, number);
    set_status(device, transport == LEGACY ? 7 : 15);
    if (kind == 1)
        describe(QUEUE(device, 0), 0, device->buffer, HEADER + FRAME, WRITE), offer(device, 0);
}
