"""Writes a workbook of two sheets with another party's library."""

from datetime import datetime

from openpyxl import Workbook

book = Workbook()
book.active.title = "Chamber"
book.active.append(["Cycle 7"])
book.active.append([])
book.active.append(["Time", "T\n(°C)", "RH (%)", "H2O2 (ppm)"])
book.active.append([datetime(2026, 1, 15, 10), 20.0, 42, "500"])
room = book.create_sheet("Room")
room.append(["T (°C)", "RH (%)"])
room.append([25.125, 0.3])
room["B2"].number_format = "0.0%"
book.save("input.xlsx")
