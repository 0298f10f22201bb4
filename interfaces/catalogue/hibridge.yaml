# What common devices measure or do, and the Neuro-Foundation's catalogue has no interface for.
namespace: urn:hibridge:hi
interfaces:
  actuator:brightness:
    summary: A dimmer or a dimmable light
    fields:
      Brightness: { type: numeric, unit: "%", min: 0, max: 100 }
    parameters:
      Brightness: { type: numeric, mandatory: true, unit: "%", min: 0, max: 100 }
  actuator:color:
    summary: A light of any color
    fields:
      Color: { type: string }
    parameters:
      Color: { type: color, mandatory: true }
  actuator:colorTemperature:
    summary: A light whose white is tunable from warm to cold
    fields:
      Color Temperature: { type: numeric, unit: K }
    parameters:
      Color Temperature: { type: numeric, mandatory: true, unit: K }
  controller:setpoint:
    summary: The target temperature of a thermostat or a radiator valve
    fields:
      Setpoint: { dimension: temperature }
    parameters:
      Setpoint: { type: numeric, mandatory: true, dimension: temperature }
  network:signal:
    summary: The radio link of a Wi-Fi, Zigbee or LoRa device
    fields:
      RSSI: { type: numeric, category: status, unit: dBm }
      SNR: { type: numeric, category: status, unit: dB }
      Link Quality: { type: numeric, category: status }
  sensor:battery:
    summary: A battery's voltage and its low warning; its charge is in identity:battery
    fields:
      Battery Voltage: { category: status, dimension: voltage }
      Battery Low: { type: boolean, category: status }
  sensor:co2:
    summary: Carbon dioxide in the air
    fields:
      CO2: { mandatory: true, dimension: ratio }
  sensor:particulates:
    summary: Fine dust in the air
    fields:
      PM1: { dimension: density }
      PM2.5: { dimension: density }
      PM10: { dimension: density }
  sensor:power:
    summary: Electrical power, where no energy is metered
    fields:
      Power: { mandatory: true, dimension: power }
  sensor:rainfall:
    summary: The running total of a rain gauge
    fields:
      Rain, Total: { mandatory: true, dimension: length, accumulated: true }
  sensor:soilMoisture:
    summary: Water in the soil
    fields:
      Soil Moisture: { mandatory: true, unit: "%", min: 0, max: 100 }
  sensor:uv:
    summary: Ultraviolet light from the sun
    fields:
      UV Index: { type: numeric, mandatory: true, min: 0 }
  sensor:voc:
    summary: Volatile organic compounds in the air, as a concentration or an index
    fields:
      VOC: { type: numeric, mandatory: true }
