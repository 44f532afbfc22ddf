#!/usr/bin/env python3
"""Publishes a reading every second. Readers and scrapes only ever see whole values.

    livefs mount /tmp/stats --metrics 9464 --expire 'values/*=10s' --daemon
    python3 examples/sensor.py /tmp/stats
"""
import random
import sys
import time
from pathlib import Path

stats = Path(sys.argv[1])


def read_sensor():
    """Stands in for the hardware."""
    return random.gauss(21.5, 0.3)


while True:
    (stats / 'values/temperature_celsius,room=kitchen').write_text(f'{read_sensor():.2f}\n')
    with open(stats / 'counters/readings_total,room=kitchen', 'a') as counter:
        counter.write('1\n')
    time.sleep(1)
