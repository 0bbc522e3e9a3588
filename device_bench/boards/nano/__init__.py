"""Finding a real Nano 33 BLE, and building for it with arduino-cli."""
