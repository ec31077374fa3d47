/* A guest that drives every device that it finds, and stirs all that it sees into one sum. */
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef uintptr_t word;

#define AT(type, address) (*(volatile type *)(word)(address))
#define BARRIER() __asm__ volatile("" ::: "memory")
#define UNTIL(condition) \
    for (u32 tries = 0; !(condition); tries++) \
        check(tries < 5000000, #condition)
#define PAGE 4096
#define SECTOR 512

/* Sixteen pages that are mapped when they are first touched. */
#define WINDOW 0x80000000u
#define WINDOW_PAGES 16

struct device {
    /* Called after each interrupt, and for each byte that is typed. */
    void (*poll)(struct device *), (*chore)(struct device *);
    const char *name;
    word base, second;
    u32 next;
    void *ring;
    u8 *buffer;
};

/* main.c */
extern volatile u32 sum;
void stir(u32 value);
void stir_bytes(const volatile u8 *bytes, u32 count);
void note(const char *deed);
void check(int holds, const char *what);
void *allocate(u32 bytes);
void scribble(volatile u8 *bytes, u32 count);
void compare(const volatile u8 *written, const volatile u8 *read, u32 count, const char *deed);
struct device *add_device(const char *name, word base, void (*poll)(struct device *), void (*chore)(struct device *));
void typed(u8 byte);
void help(void);

/* work.c */
void work(u32 rounds);
void race(void);

/* pc.c or virt.c */
void start_board(void);
void put(u8 byte);
void idle(void);
void rest(void);
void wake_others(void);
void unmap_window(void);
void power_off(void);
u32 config_read(u32 function, u32 offset);
void config_write(u32 function, u32 offset, u32 value);

/* The drivers */
void scan_pci(u32 ports, u32 memory);
enum transport { LEGACY, MODERN, MMIO };
void attach_virtio(u32 kind, enum transport transport, word base);
void attach_e1000(word base);
void attach_rtl8139(word ports);
void attach_ac97(word mixer, word masters);
void attach_uhci(word ports);
void attach_vga(word frame_buffer);
void attach_ide(word bus_master);
void attach_floppy(void);

#ifdef __aarch64__
#define PCI_PORTS 0x3eff0000
#define PORT(bits) \
    static inline u##bits in##bits(u16 port) { return AT(u##bits, PCI_PORTS + port); } \
    static inline void out##bits(u16 port, u##bits value) { BARRIER(); AT(u##bits, PCI_PORTS + port) = value; }
#else
#define PORT(bits) \
    static inline u##bits in##bits(u16 port) \
    { \
        u##bits value; \
        __asm__ volatile("in %1, %0" : "=a"(value) : "d"(port) : "memory"); \
        return value; \
    } \
    static inline void out##bits(u16 port, u##bits value) \
    { \
        __asm__ volatile("out %0, %1" : : "a"(value), "d"(port) : "memory"); \
    }
#endif
PORT(8)
PORT(16)
PORT(32)
