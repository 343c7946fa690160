/* A libmodbus server: `modbus_server tcp PORT` on loopback, or `modbus_server rtu DEVICE`.
 * It prints the function code of every request. */
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int tcp = strcmp(argv[1], "tcp") == 0;
    modbus_t *link = tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[2]))
                         : modbus_new_rtu(argv[2], 115200, 'N', 8, 1);
    modbus_mapping_t *map = modbus_mapping_new(16, 16, 300, 10);
    modbus_set_slave(link, 7);

    map->tab_bits[9] = 1;
    map->tab_input_bits[2] = 1;
    map->tab_input_registers[3] = (uint16_t)-1234;
    MODBUS_SET_INT32_TO_INT16(map->tab_registers, 0, 0x4365028F);
    MODBUS_SET_INT64_TO_INT16(map->tab_registers, 2, -5000000000LL);
    for (int number = 10; number < 300; number++) map->tab_registers[number] = number;

    int listener = tcp ? modbus_tcp_listen(link, 1) : modbus_connect(link);
    if (listener < 0) return 1;
    setvbuf(stdout, NULL, _IOLBF, 0);
    puts("ready");
    do {
        uint8_t request[MODBUS_MAX_ADU_LENGTH];
        int length;
        if (tcp && modbus_tcp_accept(link, &listener) < 0) return 1;
        while ((length = modbus_receive(link, request)) > 0) {
            printf("%d\n", request[modbus_get_header_length(link)]);
            modbus_reply(link, request, length, map);
        }
    } while (tcp);
    return 0;
}
