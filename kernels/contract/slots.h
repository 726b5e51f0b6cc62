// A task's arrays lie in one row of slots: the operands in their order, and then the results. Each
// operation names its slots as Python does, in a struct `Slots`, and a test compares the two.
#pragma once

constexpr int array_slots = 20;

// Every function of tA has these two first.
constexpr int slot_a = 0, slot_t = 1;
// The filter's measurements, whose length is the number of sensors.
constexpr int slot_y = 4;
