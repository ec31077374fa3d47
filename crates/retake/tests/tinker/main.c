/* The main loop. Each typed byte is echoed, and makes the guest compute and use its disks.
   `?` prints the sum, `$` runs a stub, and Ctrl-D prints what has been done and powers off. */
#include "../../../../include/retake.h"
#include "tinker.h"

volatile u32 sum;
static struct device devices[32];
static u32 device_count;
static struct {
    const char *name;
    u32 count;
} deeds[64];
static u8 heap[1 << 20] __attribute__((aligned(PAGE)));
static u32 heap_used;

void stir(u32 value)
{
    sum = (sum << 5 | sum >> 27) * 0x9e3779b1 + value;
}

void stir_bytes(const volatile u8 *bytes, u32 count)
{
    while (count--)
        stir(*bytes++);
}

static void print(const char *text)
{
    while (*text)
        put(*text++);
}

static void print_number(u32 number)
{
    for (int shift = 28; shift >= 0; shift -= 4)
        put("0123456789abcdef"[number >> shift & 15]);
    put('\n');
}

/* Deeds are told apart by the address of their name. */
void note(const char *deed)
{
    u32 index = 0;
    while (deeds[index].name && deeds[index].name != deed)
        index++;
    deeds[index].name = deed;
    deeds[index].count++;
}

void check(int holds, const char *what)
{
    if (!holds) {
        print("\nfailed: "), print(what), put('\n');
        power_off();
    }
}

void *allocate(u32 bytes)
{
    u8 *block = heap + heap_used;
    heap_used += (bytes + PAGE - 1) & -PAGE;
    check(heap_used <= sizeof heap, "memory");
    return block;
}

void scribble(volatile u8 *bytes, u32 count)
{
    for (u32 index = 0, seed = sum; index < count; index++)
        bytes[index] = seed >> index % 4 * 8 ^ index / 64;
}

void compare(const volatile u8 *written, const volatile u8 *read, u32 count, const char *deed)
{
    while (count--)
        check(*written++ == *read++, deed);
    note(deed);
}

struct device *add_device(const char *name, word base, void (*poll)(struct device *), void (*chore)(struct device *))
{
    struct device *device = &devices[device_count++];
    device->name = name, device->base = base, device->poll = poll, device->chore = chore;
    return device;
}

void typed(u8 byte)
{
    put(byte), stir(byte);
    if (byte == '?')
        print_number(sum);
    if (byte == '$')
        retake_stop();
    if (byte == 4) {
        for (u32 index = 0; deeds[index].name; index++)
            print("\ndid "), print(deeds[index].name), put(' '), print_number(deeds[index].count);
        print_number(sum);
        power_off();
    }
    wake_others();
    work(byte);
    struct device *device = &devices[byte % device_count];
    if (device->chore)
        device->chore(device);
}

/* What the other processors do. */
void help(void)
{
    for (;;)
        race(), rest();
}

void main(void)
{
    start_board();
    put('>');
    for (;;) {
        for (struct device *device = devices; device < devices + device_count; device++)
            if (device->poll)
                device->poll(device);
        idle();
    }
}

/* The compiler calls these for plain assignments. */
void *memset(void *to, int value, __SIZE_TYPE__ count)
{
    while (count--)
        AT(u8, (u8 *)to + count) = value;
    return to;
}

void *memcpy(void *to, const void *from, __SIZE_TYPE__ count)
{
#ifdef __aarch64__
    while (count--)
        AT(u8, (u8 *)to + count) = ((const u8 *)from)[count];
#else
    void *next = to;
    __asm__ volatile("rep movsb" : "+D"(next), "+S"(from), "+c"(count) : : "memory");
#endif
    return to;
}
