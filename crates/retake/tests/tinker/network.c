/* The e1000 and the RTL8139. Both take every frame, and send it back. */
#include "tinker.h"

enum { RING = 8, FRAME = 2048 };
enum { ICR = 0xc0, IMS = 0xd0, RCTL = 0x100, TCTL = 0x400, RDBAL = 0x2800, TDBAL = 0x3800, LENGTH = 8, TAIL = 0x18 };

/* The two directions differ only in what they call the last fields. */
struct descriptor {
    u64 address;
    u16 length;
    u8 offset, command, status, rest[3];
};

static void poll_e1000(struct device *card)
{
    volatile struct descriptor *ring = card->ring;
    stir(AT(u32, card->base + ICR));
    while (ring[card->next].status & 1) {
        volatile struct descriptor *received = &ring[card->next], *sent = received + RING;
        stir_bytes((u8 *)(word)received->address, received->length), note(card->name);
        sent->address = received->address, sent->length = received->length, sent->command = 0x0b, sent->status = 0;
        AT(u32, card->base + TDBAL + TAIL) = (card->next + 1) % RING;
        UNTIL(sent->status & 1);
        received->status = 0;
        AT(u32, card->base + RDBAL + TAIL) = card->next;
        card->next = (card->next + 1) % RING;
    }
}

void attach_e1000(word base)
{
    struct device *card = add_device("e1000", base, poll_e1000, 0);
    volatile struct descriptor *ring = card->ring = allocate(PAGE);
    for (u32 index = 0; index < RING; index++)
        ring[index].address = (word)allocate(FRAME);
    AT(u32, base + RDBAL) = (word)ring, AT(u32, base + RDBAL + LENGTH) = RING * sizeof *ring;
    AT(u32, base + TDBAL) = (word)(ring + RING), AT(u32, base + TDBAL + LENGTH) = RING * sizeof *ring;
    AT(u32, base + RDBAL + TAIL) = RING - 1;
    AT(u32, base + RCTL) = 0x0400801a, AT(u32, base + TCTL) = 0x0a, AT(u32, base + IMS) = 0x81;
}

enum { TSD = 0x10, TSAD = 0x20, RBSTART = 0x30, CR = 0x37, CAPR = 0x38, IMR = 0x3c, ISR = 0x3e, RCR = 0x44 };
enum { RTL_BUFFER = 8192 };

static void poll_rtl8139(struct device *card)
{
    out16(card->base + ISR, in16(card->base + ISR));
    while (!(in8(card->base + CR) & 1)) {
        u8 *frame = card->buffer + card->next + 4;
        u32 length = AT(u16, frame - 2) - 4, slot = 4 * (card->second++ % 4);
        stir_bytes(frame - 4, length + 8), note(card->name);
        out32(card->base + TSAD + slot, (word)frame), out32(card->base + TSD + slot, length);
        UNTIL(in32(card->base + TSD + slot) & 0x8000);
        card->next = ((card->next + length + 8 + 3) & ~3) % RTL_BUFFER;
        out16(card->base + CAPR, card->next - 16);
    }
}

void attach_rtl8139(word ports)
{
    struct device *card = add_device("rtl8139", ports, poll_rtl8139, 0);
    card->buffer = allocate(RTL_BUFFER + FRAME);
    out8(ports + CR, 0x10), out32(ports + RBSTART, (word)card->buffer), out8(ports + CR, 0x0c);
    out32(ports + RCR, 0x8f), out16(ports + IMR, 5);
}
