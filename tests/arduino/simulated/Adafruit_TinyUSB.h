#pragma once
#include "Arduino.h"

SimulatedSerial Serial;
