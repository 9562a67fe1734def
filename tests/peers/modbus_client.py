"""Reads a channel's block with pymodbus, and prints its first register and its RS.

Usage: modbus_client.py PORT ADDRESS ORDER
"""

import sys

from pymodbus.client import ModbusTcpClient
from pymodbus.payload import BinaryPayloadDecoder

port, address, order = sys.argv[1:]
byte_order, word_order = {"ABCD": ">>", "CDAB": "><", "BADC": "<>", "DCBA": "<<"}[order]
client = ModbusTcpClient("127.0.0.1", port=int(port))
words = client.read_input_registers(int(address), 6, slave=17).registers
rs = BinaryPayloadDecoder.fromRegisters(words[4:], byte_order, word_order).decode_32bit_float()
print(f"{words[0]} {rs:.2f}")
