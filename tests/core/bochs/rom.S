/* Takes the place of the BIOS: from reset to long mode with AVX-512 on, and into the image. */
#define PAGE_TABLES 0x10000
#define ROM 0xf0000
#define IMAGE 0x100000

    .code16
start:
    lgdtl %cs:(table_pointer - start)
    mov $1, %eax
    mov %eax, %cr0
    ljmpl $8, $(ROM + protected - start)

    .code32
protected:
    mov $24, %eax
    mov %eax, %ds
    mov %eax, %es
    mov %eax, %ss

    /* The first GiB maps to itself, in pages of 2 MiB. */
    mov $PAGE_TABLES, %edi
    mov $0x3000, %ecx
    xor %eax, %eax
    rep stosb
    movl $(PAGE_TABLES + 0x1003), PAGE_TABLES
    movl $(PAGE_TABLES + 0x2003), PAGE_TABLES + 0x1000
    mov $(PAGE_TABLES + 0x2000), %edi
    mov $0x83, %eax
1:  mov %eax, (%edi)
    add $8, %edi
    add $0x200000, %eax
    cmp $0x40000083, %eax
    jne 1b
    mov $PAGE_TABLES, %eax
    mov %eax, %cr3

    mov $0x40620, %eax /* CR4: PAE, OSFXSR, OSXMMEXCPT, OSXSAVE. */
    mov %eax, %cr4
    mov $0xc0000080, %ecx /* EFER: LME. */
    mov $0x100, %eax
    xor %edx, %edx
    wrmsr
    xor %ecx, %ecx /* XCR0: x87, SSE, AVX, and the three parts of AVX-512. */
    mov $0xe7, %eax
    xsetbv
    mov $0x80000003, %eax /* CR0: PG, MP, PE. */
    mov %eax, %cr0
    ljmp $16, $(ROM + long_mode - start)

    .code64
long_mode:
    mov $0x90000, %esp
    mov $IMAGE, %eax
    call *%rax

table: /* Nothing, 32-bit code, 64-bit code, data. */
    .quad 0, 0x00cf9b000000ffff, 0x00af9b000000ffff, 0x00cf93000000ffff
table_pointer:
    .word table_pointer - table - 1
    .long ROM + table - start

    .code16
    .org 0xfff0
    ljmp $0xf000, $0
    .org 0x10000
