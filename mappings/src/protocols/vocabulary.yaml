# What the names that devices give their values mean. Case, separators and a unit at the end do not
# count: `temperature_C`, `TempC` and `temp` are all the word `temp` or `temperature`.
#
#   field       the harmonized name; `alarm` instead for an alarm
#   kind        number (default), flag (read-only boolean, or 0 and 1), switch (settable boolean), text
#   unit        a stated unit must have this dimension; `assumed: true` uses it where none is stated
#   words       whole names; with `loose`, also the end of a longer name (`garage_temperature`),
#               and with `leads`, its start (`Hum_SHT`)
#   opposites   names of the negated flag
#   implied_by  units that say enough, whatever the name is
#   numbered    the interface of `<field> <n>`, for names that end in a number
terms:
  - field: Temperature
    unit: °C
    assumed: true
    loose: true
    leads: true
    interfaces: [sensor:temperature]
    words: [temperature, temp, tempc, local temperature, air temperature, ambient temperature, current temperature, temperature sensor]
    implied_by: [°C, °F]
  - field: Device Temperature
    unit: °C
    assumed: true
    words: [device temperature, internal temperature, cpu temperature, chip temperature, esp temperature, board temperature]
  - field: Dew Point
    unit: °C
    assumed: true
    loose: true
    interfaces: [sensor:dewPoint]
    words: [dew point]
  - field: Setpoint
    unit: °C
    assumed: true
    interfaces: [controller:setpoint]
    words: [setpoint, target temperature, heating setpoint, current heating setpoint, occupied heating setpoint, temperature setpoint]
  - field: Relative Humidity
    unit: "%"
    assumed: true
    loose: true
    leads: true
    interfaces: [sensor:humidity]
    words: [humidity, hum, rh, relative humidity, air relative humidity, current humidity, humidity sensor]
  - field: Absolute Humidity
    loose: true
    leads: true
    words: [abs humidity, humidity abs, abs hum, hum abs]
  - field: Soil Moisture
    unit: "%"
    assumed: true
    loose: true
    interfaces: [sensor:soilMoisture]
    words: [soil moisture, moisture, soil humidity, water soil]
  - field: Pressure
    unit: hPa
    assumed: true
    loose: true
    interfaces: [sensor:pressure]
    words: [pressure, barometer, air pressure, barometric pressure, atmospheric pressure]
    implied_by: [hPa, Pa, kPa, mbar, bar, psi, mmHg, inHg]
  - field: Illuminance
    unit: lx
    assumed: true
    loose: true
    interfaces: [sensor:illuminance]
    words: [illuminance, lux, illuminance sensor, light intensity, luminosity]
    implied_by: [lx]
  - field: Illuminance
    unit: lx
    interfaces: [sensor:illuminance]
    words: [light]
  - field: Solar Radiation
    unit: W/m²
    assumed: true
    interfaces: [sensor:solarRadiation]
    words: [solar radiation, irradiance]
  - {field: UV Index, interfaces: [sensor:uv], words: [uv index, uvi]}
  - field: CO2
    unit: ppm
    assumed: true
    loose: true
    leads: true
    interfaces: [sensor:co2]
    words: [co2, carbon dioxide]
  - {field: VOC, interfaces: [sensor:voc], words: [voc, tvoc, volatile organic compounds, volatile organic compounds parts]}
  - {field: PM1, unit: µg/m³, assumed: true, interfaces: [sensor:particulates], words: [pm1]}
  - {field: PM2.5, unit: µg/m³, assumed: true, loose: true, interfaces: [sensor:particulates], words: [pm25]}
  - {field: PM10, unit: µg/m³, assumed: true, interfaces: [sensor:particulates], words: [pm10]}
  - field: Wind, Speed
    unit: m/s
    assumed: true
    interfaces: [sensor:windSpeed]
    words: [wind speed, wind avg]
  - {field: "Wind, Gust", unit: m/s, assumed: true, words: [wind gust, wind max, gust, gust speed]}
  - field: Wind, Direction
    unit: °
    assumed: true
    interfaces: [sensor:windDirection]
    words: [wind direction, wind dir]
  - {field: "Rain, Total", unit: mm, interfaces: [sensor:rainfall], words: [rain, rain total, rainfall, precipitation]}
  - {field: Rain Rate, unit: mm/h, interfaces: [sensor:rain], words: [rain rate, precipitation intensity]}
  - {field: Is Raining, kind: flag, interfaces: [sensor:rain], words: [raining, is raining]}

  - field: Power
    unit: W
    assumed: true
    loose: true
    interfaces: [sensor:power]
    words: [power, active power, total power, wattage, current power]
    implied_by: [W, kW, MW]
  - field: Energy
    unit: kWh
    assumed: true
    loose: true
    interfaces: [meter:electricity]
    words: [energy, total energy, energy total]
    implied_by: [Wh, kWh, MWh]
  - {field: Voltage, unit: V, assumed: true, loose: true, interfaces: [sensor:voltage], words: [voltage], implied_by: [V]}
  - {field: Current, unit: A, assumed: true, loose: true, interfaces: [sensor:current], words: [current], implied_by: [A, mA]}
  - {field: Frequency, unit: Hz, assumed: true, interfaces: [sensor:frequency], words: [frequency, ac frequency], implied_by: [Hz]}
  - {field: Apparent Power, unit: VA, assumed: true, words: [apparent power]}
  - {field: Reactive Power, unit: var, assumed: true, words: [reactive power]}
  - {field: Power Factor, words: [power factor]}

  - field: Battery Charge
    unit: "%"
    assumed: true
    loose: true
    interfaces: [identity:battery]
    words: [battery, battery level, battery percent, battery percentage, battery charge, state of charge]
  - field: Battery Voltage
    unit: V
    interfaces: [sensor:battery]
    words: [battery, bat, batt, battery level]
  - {field: Battery Voltage, unit: V, assumed: true, loose: true, interfaces: [sensor:battery], words: [battery voltage, vbat]}
  - {field: Battery Low, kind: flag, interfaces: [sensor:battery], words: [battery low, low battery], opposites: [battery ok]}
  - {field: RSSI, unit: dBm, assumed: true, loose: true, interfaces: [network:signal], words: [rssi, wifi signal, signal strength], implied_by: [dBm]}
  - {field: SNR, unit: dB, assumed: true, interfaces: [network:signal], words: [snr]}
  - {field: Link Quality, interfaces: [network:signal], words: [link quality, lqi]}

  - {field: Distance, unit: m, loose: true, interfaces: [sensor:distance], words: [distance]}
  - {field: Speed, unit: m/s, loose: true, interfaces: [sensor:speed], words: [speed]}
  - {field: Mass, unit: kg, loose: true, interfaces: [sensor:mass], words: [mass, weight], implied_by: [kg]}
  - {field: Volume, unit: m³, interfaces: [meter:water], words: [water, water consumed, water consumption]}
  - {field: Volume, unit: m³, interfaces: [meter:gas], words: [gas, gas consumption]}
  - {field: Volume, unit: m³, loose: true, interfaces: [sensor:volume], words: [volume, volume storage]}
  - {field: Flow, unit: m³/h, loose: true, words: [flow, flow rate, volume flow rate]}
  - {field: Resistance, unit: Ω, interfaces: [sensor:resistance], words: [resistance]}
  - {field: "Location, Latitude", unit: °, assumed: true, loose: true, interfaces: [identity:location], words: [latitude, lat]}
  - {field: "Location, Longitude", unit: °, assumed: true, loose: true, interfaces: [identity:location], words: [longitude, lon, lng]}
  - {field: "Location, Altitude", unit: m, assumed: true, interfaces: [identity:location], words: [altitude]}

  - field: Digital Output
    kind: switch
    loose: true
    interfaces: [actuator:digitalOutput]
    numbered: actuator:digitalOutputs
    words: [relay, switch, power, state, "on", on off, output, outlet, socket, plug]
  - {field: Lamp, kind: switch, interfaces: [actuator:lamp], words: [lamp, light, bulb, light on, light power, light state, light switch, lamp on, lamp power, lamp state]}
  - {field: Locked, kind: switch, interfaces: [security:lock], words: [locked, lock]}
  - {field: Brightness, unit: "%", interfaces: [actuator:brightness], words: [brightness, dimmer]}
  - {field: Color Temperature, unit: K, interfaces: [actuator:colorTemperature], words: [color temperature, colour temperature, color temp]}
  # Percent covered. Most devices count the other way, so no name is taken to mean it.
  - {field: Blinds, unit: "%", assumed: true, interfaces: [actuator:blinds], words: []}
  - {field: Color, kind: text, interfaces: [actuator:color], words: []}
  - {field: Fan, unit: "%", interfaces: [actuator:fan], words: [fan, fan speed]}

  - field: Open
    kind: flag
    loose: true
    interfaces: [security:door]
    words: [door, door open, door contact, door sensor, garage door, gate, opening, open, contact open, door open status]
  - {field: Open, kind: flag, loose: true, interfaces: [security:window], words: [window, window contact, window sensor]}
  - {field: Locked, kind: flag, interfaces: [security:lock], words: [locked]}
  - {field: Digital Input, kind: flag, interfaces: [sensor:digitalInput], numbered: sensor:digitalInputs, words: [input, digital input]}
  - {alarm: movement, kind: flag, loose: true, interfaces: [security:movement], words: [motion, occupancy, presence, pir, movement, motion sensor, motion detected]}
  - {alarm: smoke, kind: flag, loose: true, interfaces: [security:smoke], words: [smoke, smoke alarm, smoke detector]}
  - {alarm: water, kind: flag, loose: true, interfaces: [security:water], words: [water leak, leak, flood, leak detected, water leak status, leak sensor]}
  - {alarm: gas, kind: flag, interfaces: [security:gas], words: [gas, gas alarm, gas leak]}
  - {alarm: co, kind: flag, interfaces: [security:co], words: [carbon monoxide, co alarm]}
  - {alarm: heat, kind: flag, interfaces: [security:heat], words: [heat alarm]}
  - {alarm: emergency, kind: flag, interfaces: [security:emergency], words: [sos, panic, emergency]}
  - {alarm: alarm, kind: flag, interfaces: [security:alarm], words: [alarm]}

  - {field: Firmware Version, kind: text, interfaces: [identity:version], words: [firmware version, firmware, esphome version]}
  - {field: "IP, Address", kind: text, interfaces: [identity:ip], words: [ip address, ip]}

# A longer name with one of these words is about something else: a limit, a part, a setting.
qualifiers: [
  absolute, alarm, apparent, average, avg, battery, calibration, change, chip, color, colour, compensation, correction,
  count, cpu, daily, delta, diff, difference, enable, enabled, error, export, exported, factor, factory, feels, hysteresis,
  indicator, internal, interval, l1, l2, l3, last, led, limit, max, maximum, mcu, min, minimum, mode, month, monthly,
  offset, peak, phase, precision, produced, raw, reactive, reboot, reset, restart, returned, safe, sensitivity, set,
  setpoint, shutdown, soil, target, threshold, timeout, today, trend, week, year, yesterday,
]

# These may be too, or may only name a place or a device. They count where the name is all there is.
doubts: [a, b, board, c, core, day, device, esp, esp32, high, hour, index, low, status, unit]

# Units at the end of a name, without case or separators.
suffixes: {
  c: °C, celsius: °C, degc: °C, f: °F, fahrenheit: °F, degf: °F, k: K, kelvin: K, pct: "%", percent: "%", rh: "%",
  pa: Pa, hpa: hPa, kpa: kPa, bar: bar, mbar: mbar, psi: psi, inhg: inHg, mmhg: mmHg,
  ms: m/s, kmh: km/h, kph: km/h, mih: mph, mph: mph, deg: °, mm: mm, cm: cm, m: m, in: in, mmh: mm/h, inh: in/h,
  lux: lx, lx: lx, ppm: ppm, ppb: ppb, ugm3: µg/m³, wm2: W/m², v: V, mv: mV, a: A, ma: mA, w: W, kw: kW, wh: Wh, kwh: kWh,
  hz: Hz, dbm: dBm, db: dB, kg: kg, m3: m³,
}
