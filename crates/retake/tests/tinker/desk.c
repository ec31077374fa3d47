/* The sound card, the USB tablet and the screen. */
#include "tinker.h"

enum { PCM_IN = 0x00, PCM_OUT = 0x10, BUFFERS = 32, WORDS = 480 };

/* Both directions go round the same buffer, so the card plays what it hears. */
static void poll_ac97(struct device *card)
{
    for (word master = card->base + PCM_IN; master <= card->base + PCM_OUT; master += PCM_OUT) {
        if (in16(master + 6) & 8) {
            stir_bytes(card->buffer, 64);
            note(master != card->base ? "speaker" : AT(u32, card->buffer) ? "microphone" : "silence");
        }
        out16(master + 6, 0x1c), out8(master + 5, (in8(master + 4) + BUFFERS - 1) % BUFFERS);
    }
}

void attach_ac97(word mixer, word masters)
{
    struct device *card = add_device("ac97", masters, poll_ac97, 0);
    u32 *list = allocate(8 * BUFFERS);
    card->buffer = allocate(2 * WORDS);
    for (u32 index = 0; index < BUFFERS; index++)
        list[2 * index] = (word)card->buffer, list[2 * index + 1] = 1u << 31 | WORDS;
    out16(mixer + 0x02, 0), out16(mixer + 0x18, 0x0808), out16(mixer + 0x1c, 0);
    for (word master = masters + PCM_IN; master <= masters + PCM_OUT; master += PCM_OUT)
        out32(master, (word)list), out8(master + 5, BUFFERS - 1), out8(master + 0xb, 0x11);
}

enum { SETUP = 0x2d, IN = 0x69, ACTIVE = 1 << 23, TABLET = 9 };

/* Every frame leads to one queue head, which the one transfer descriptor follows in memory. */
static void submit(struct device *usb, u32 packet, u32 address, u32 endpoint, u32 length)
{
    volatile u32 *head = usb->ring, *transfer = head + 4;
    transfer[0] = 1, transfer[1] = ACTIVE | 1 << 24 | 3 << 27, transfer[3] = (word)usb->buffer;
    transfer[2] = (length - 1) << 21 | endpoint << 15 | address << 8 | packet;
    head[1] = (word)transfer;
}

static int is_done(struct device *usb)
{
    out16(usb->base + 2, 0x1f);
    return !(((volatile u32 *)usb->ring)[5] & ACTIVE);
}

static void request(struct device *usb, u32 address, u8 request, u8 value)
{
    AT(u64, usb->buffer) = request << 8 | value << 16;
    submit(usb, SETUP, address, 0, 8);
    UNTIL(is_done(usb));
    submit(usb, IN, address, 0, 0);
    UNTIL(is_done(usb));
}

static void poll_tablet(struct device *usb)
{
    if (is_done(usb))
        stir_bytes(usb->buffer, 6), note(usb->name), submit(usb, IN, TABLET, 1, 8);
}

void attach_uhci(word ports)
{
    struct device *usb = add_device("tablet", ports, poll_tablet, 0);
    u32 *frames = allocate(PAGE), *head = usb->ring = allocate(32);
    usb->buffer = allocate(8);
    head[0] = head[1] = 1;
    for (u32 frame = 0; frame < PAGE / 4; frame++)
        frames[frame] = (word)head | 2;
    out16(ports + 0x10, 0x200), out16(ports + 0x10, 0), out16(ports + 0x10, 6);
    out32(ports + 8, (word)frames), out16(ports + 4, 0xf), out16(ports, 1);
    request(usb, 0, 5, TABLET), request(usb, TABLET, 9, 1);
    submit(usb, IN, TABLET, 1, 8);
}

enum { WIDTH = 320, HEIGHT = 200 };

static void draw(struct device *screen)
{
    scribble((u8 *)screen->base + sum % HEIGHT * WIDTH * 4, WIDTH * 4);
    stir(in8(0x3da)), note(screen->name);
}

void attach_vga(word frame_buffer)
{
    /* First the planes, through the window and its latches. */
    out8(0x3c2, 0x63), out16(0x3c4, 0x0f02), out16(0x3c4, 0x0604);
    out16(0x3ce, 0x0506), out16(0x3ce, 0x1803), out16(0x3ce, 0x3c08);
    for (u32 offset = 0; offset < 64; offset++)
        stir(AT(u8, 0xa0000 + offset / 2)), AT(u8, 0xa0000 + offset) = sum;
    static const u16 mode[] = {0xb0c5, WIDTH, HEIGHT, 32, 0x41};
    for (u32 index = 0; index < 5; index++)
        out16(0x1ce, index), out16(0x1cf, mode[index]);
    in8(0x3da), out8(0x3c0, 0x20);
    add_device("vga", frame_buffer, 0, draw);
}
