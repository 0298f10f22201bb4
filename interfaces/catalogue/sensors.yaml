# Facts about the Neuro-Foundation's sensor and meter interfaces.
namespace: urn:nfi:iot:hi
interfaces:
  sensor:analogInput:
    fields:
      Analog Input: { mandatory: true }
      Analog Input, Raw: { type: integer }
      Analog Input, Bits: { type: integer, category: status }
      Analog Input, Range, Low: { category: status }
      Analog Input, Range, High: { category: status }
  sensor:analogInputs:
    fields:
      Analog Input %1%: { mandatory: true }
      Analog Input %1%, Raw: { type: integer }
      Analog Input %1%, Bits: { type: integer, category: status }
      Analog Input %1%, Range, Low: { category: status }
      Analog Input %1%, Range, High: { category: status }
      Analog Input Count: { type: int32, category: status }
  sensor:current:
    fields:
      Current: { mandatory: true, dimension: current }
  sensor:dewPoint:
    fields:
      Dew Point: { mandatory: true, dimension: temperature }
  sensor:digitalInput:
    fields:
      Digital Input: { type: boolean, mandatory: true }
  sensor:digitalInputs:
    fields:
      Digital Input %1%: { type: boolean, mandatory: true }
      Digital Input Count: { type: int32, category: status }
  sensor:direction:
    fields:
      Direction: { mandatory: true, dimension: angle, circular: true }
  sensor:distance:
    fields:
      Distance: { mandatory: true, dimension: length }
  sensor:force:
    fields:
      Force: { mandatory: true, dimension: force }
  sensor:frequency:
    fields:
      Frequency: { mandatory: true, dimension: frequency }
  sensor:humidity:
    fields:
      Relative Humidity: { mandatory: true, unit: "%", min: 0, max: 100 }
      Temperature: { dimension: temperature }
      Dew Point: { category: computed, dimension: temperature }
  sensor:illuminance:
    fields:
      Illuminance: { mandatory: true, dimension: illuminance }
  sensor:mass:
    fields:
      Mass: { mandatory: true, dimension: mass }
  sensor:massFlow:
    fields:
      Mass Flow: { mandatory: true, dimension: mass flow }
  sensor:pressure:
    fields:
      Pressure: { mandatory: true, dimension: pressure }
  sensor:rain:
    fields:
      Is Raining: { type: boolean, mandatory: true }
      Rain Rate: { dimension: speed }
  sensor:resistance:
    fields:
      Resistance: { mandatory: true, dimension: resistance }
  sensor:solarRadiation:
    fields:
      Solar Radiation: { mandatory: true, dimension: irradiance }
  sensor:speed:
    fields:
      Speed: { mandatory: true, dimension: speed }
  sensor:temperature:
    fields:
      Temperature: { mandatory: true, dimension: temperature }
  sensor:tideLevel:
    fields:
      Tide Level: { mandatory: true, dimension: length }
  sensor:velocity:
    fields:
      Velocity, Speed: { mandatory: true, dimension: speed }
      Velocity, Direction: { mandatory: true, dimension: angle, circular: true }
  sensor:voltage:
    fields:
      Voltage: { mandatory: true, dimension: voltage }
  sensor:volume:
    fields:
      Volume: { mandatory: true, dimension: volume }
  sensor:weight:
    fields:
      Weight: { mandatory: true, dimension: [mass, force] }
  sensor:windDirection:
    fields:
      Wind, Direction: { dimension: angle, circular: true }
      Wind, Direction, Variation: { dimension: angle }
  sensor:windSpeed:
    fields:
      Wind, Speed: { dimension: speed }
      Wind, Speed, Variation: { dimension: speed }
  meter:cooling:
    fields:
      Energy: { mandatory: true, dimension: energy, accumulated: true }
      Volume: { mandatory: true, dimension: volume, accumulated: true }
      Power: { dimension: power }
      Flow: { dimension: flow }
      Temperature Difference: { dimension: temperature }
      Supply Temperature: { dimension: temperature }
      Return Temperature: { dimension: temperature }
  meter:electricity:
    fields:
      Energy: { mandatory: true, dimension: energy, accumulated: true }
      Power: { dimension: power }
  meter:gas:
    fields:
      Volume: { mandatory: true, dimension: volume, accumulated: true }
      Flow: { dimension: flow }
  meter:heat:
    fields:
      Energy: { mandatory: true, dimension: energy, accumulated: true }
      Volume: { mandatory: true, dimension: volume, accumulated: true }
      Power: { dimension: power }
      Flow: { dimension: flow }
      Temperature Difference: { dimension: temperature }
      Supply Temperature: { dimension: temperature }
      Return Temperature: { dimension: temperature }
  meter:heatingCooling:
    fields:
      Energy: { mandatory: true, dimension: energy, accumulated: true }
      Volume: { mandatory: true, dimension: volume, accumulated: true }
      Power: { dimension: power }
      Flow: { dimension: flow }
      Temperature Difference: { dimension: temperature }
      Supply Temperature: { dimension: temperature }
      Return Temperature: { dimension: temperature }
  meter:pulseCounter:
    fields:
      Counter: { type: integer, mandatory: true, accumulated: true }
  meter:pulseCounters:
    fields:
      Counter %1%: { type: integer, mandatory: true, accumulated: true }
      Pulse Counter Count: { type: integer, category: status }
  meter:water:
    fields:
      Volume: { mandatory: true, dimension: volume, accumulated: true }
      Flow: { dimension: flow }
