"""A Modbus server that peroxd's authors did not write: pymodbus, as Debian ships it.

Usage: modbus_server.py tcp|rtu-over-tcp|ascii-over-tcp PORT, or rtu PATH.
Unit 240 holds 500 ppm, 20 °C and 42 %RH in the HPP272's map.
"""

import asyncio
import struct
import sys

from pymodbus import server, transaction
from pymodbus.datastore import ModbusSequentialDataBlock, ModbusServerContext, ModbusSlaveContext

registers = [0] * 0x300
# The probe's own RS is wrong on purpose: peroxd must derive its own.
for address, value in {0: 500.0, 2: 77.0, 4: 20.0, 6: 42.0, 0x222: 95.0}.items():
    registers[address + 1], registers[address] = struct.unpack(">HH", struct.pack(">f", value))
probe = ModbusSlaveContext(
    hr=ModbusSequentialDataBlock(0, registers),
    co=ModbusSequentialDataBlock(0, [n == 9 for n in range(16)]),
    di=ModbusSequentialDataBlock(0, [n == 3 for n in range(16)]),
    ir=ModbusSequentialDataBlock(0, [12000, 3600]),
    zero_mode=True,
)
context = ModbusServerContext(slaves={240: probe}, single=False)

mode, place = sys.argv[1:]
framer = {
    "tcp": transaction.ModbusSocketFramer,
    "rtu": transaction.ModbusRtuFramer,
    "rtu-over-tcp": transaction.ModbusRtuFramer,
    "ascii-over-tcp": transaction.ModbusAsciiFramer,
}[mode]


async def serve():
    if mode == "rtu":
        line = server.async_io.ModbusSerialServer(context, framer, port=place, baudrate=19200)
        await line.start()
        await asyncio.Event().wait()
    else:
        address = ("127.0.0.1", int(place))
        await server.async_io.ModbusTcpServer(context, framer, address=address).serve_forever()


asyncio.run(serve())
