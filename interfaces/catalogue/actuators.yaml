# Facts about the Neuro-Foundation's actuator, controller and security interfaces.
namespace: urn:nfi:iot:hi
interfaces:
  actuator:analogOutput:
    fields:
      Analog Output: {}
      Analog Output, Raw: { type: integer }
      Analog Output, Bits: { type: integer, category: status }
      Analog Output, Range, Low: { category: status }
      Analog Output, Range, High: { category: status }
    parameters:
      Analog Output: { type: numeric, mandatory: true }
      Analog Output, Raw: { type: integer }
  actuator:analogOutputs:
    fields:
      Analog Output %1%: {}
      Analog Output %1%, Raw: { type: integer }
      Analog Output %1%, Bits: { type: integer, category: status }
      Analog Output %1%, Range, Low: { category: status }
      Analog Output %1%, Range, High: { category: status }
      Analog Output Count: { type: int32, category: status }
    parameters:
      Analog Output %1%: { type: numeric, mandatory: true }
      Analog Output %1%, Raw: { type: integer }
  actuator:blinds:
    fields:
      Blinds: { unit: "%", min: 0, max: 100 }
    parameters:
      Blinds: { type: numeric, mandatory: true, unit: "%", min: 0, max: 100 }
  actuator:digitalOutput:
    fields:
      Digital Output: { type: boolean }
    parameters:
      Digital Output: { type: boolean, mandatory: true }
  actuator:digitalOutputs:
    fields:
      Digital Output %1%: { type: boolean }
      Digital Output Count: { type: int32, category: status }
    parameters:
      Digital Output %1%: { type: boolean, mandatory: true }
  actuator:dimmer:
    fields:
      Blinds: { unit: "%", min: 0, max: 100 }
    parameters:
      Blinds: { type: numeric, mandatory: true, unit: "%", min: 0, max: 100 }
  actuator:doorBell:
    fields:
      Sound: { type: string, category: status }
      Sound, Volume: { type: numeric, category: status }
    parameters:
      Sound: { type: string }
      Sound, Volume: { type: numeric }
    commands:
      Ring: { mandatory: true }
  actuator:fan:
    fields:
      Fan: { type: numeric, unit: "%", min: 0, max: 100 }
    parameters:
      Fan: { type: numeric, mandatory: true, unit: "%", min: 0, max: 100 }
  actuator:lamp:
    fields:
      Lamp: { type: boolean }
    parameters:
      Lamp: { type: boolean, mandatory: true }
  controller:accessControl: {}
  controller:thermostat: {}
  controller:ventilation: {}
  security:alarm:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:burglar:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:co:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:co2:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:door:
    fields:
      Open: { type: boolean, category: status, mandatory: true }
  security:emergency:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:gas:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:heat:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:lock:
    fields:
      Locked: { type: boolean, category: status, mandatory: true }
    parameters:
      Locked: { type: boolean }
  security:movement:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:smoke:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:water:
    fields:
      State: { type: boolean, category: status, mandatory: true }
    parameters:
      State: { type: boolean }
      Enabled: { type: boolean }
  security:window:
    fields:
      Open: { type: boolean, category: status, mandatory: true }
