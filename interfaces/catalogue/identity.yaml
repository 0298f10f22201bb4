# Facts about the Neuro-Foundation's identity, network and logistics interfaces.
namespace: urn:nfi:iot:hi
interfaces:
  identity:address:
    fields:
      Country: { type: string, category: identity }
      Region: { type: string, category: identity }
      City: { type: string, category: identity }
      Area: { type: string, category: identity }
      Street: { type: string, category: identity }
      Street Number: { type: string, category: identity }
      Postal Code: { type: string, category: identity }
      Building: { type: string, category: identity }
      Apartment: { type: string, category: identity }
  identity:application:
    fields:
      Application Version: { type: string, category: identity }
      Application Name: { type: string, category: identity }
      Copyright: { type: string, category: identity }
  identity:battery:
    fields:
      Battery Charge: { category: status, unit: "%", min: 0, max: 100 }
      Battery Life Time: { category: status, dimension: time }
      Wakeup Interval: { category: status, unit: s }
    parameters:
      Wakeup Interval: { type: int32, unit: s }
  identity:clock:
    fields:
      Clock: { type: datetime, category: status, mandatory: true }
    parameters:
      Clock: { type: datetime }
      Adjust Clock: { type: int32, unit: s }
  identity:deviceId:
    fields:
      Device ID: { type: string, category: identity, mandatory: true }
      Device ID, Scheme: { type: string, category: identity }
  identity:ethernet:
    fields:
      MAC: { type: string, category: identity, mandatory: true }
  identity:gsm:
    fields:
      GSM, MSISDN: { type: string, category: identity }
      GSM, IMSI: { type: string, category: identity }
      GSM, TMSI: { type: string, category: identity }
      GSM, IMEI: { type: string, category: identity }
      GSM, MSRN: { type: string, category: identity }
      GSM, LAI: { type: string, category: identity }
      GSM, CGI: { type: string, category: identity }
      GSM, BSIC: { type: string, category: identity }
      GSM, ICCID: { type: string, category: identity }
  identity:ip:
    fields:
      IP, Address: { type: string, category: identity, mandatory: true }
      IP, Subnet Mask: { type: string, category: identity }
      IP, Default Gateway: { type: string, category: identity }
      IP, DHCP: { type: string, category: identity }
      IP, DNS %1%: { type: string, category: identity }
      IP, Dynamic Address: { type: boolean, category: identity }
      IP, Dynamic DNS: { type: boolean, category: identity }
  identity:ipv6:
    fields:
      IPv6, Address: { type: string, category: identity, mandatory: true }
      IPv6, Default Gateway: { type: string, category: identity }
      IPv6, DNS %1%: { type: string, category: identity }
  identity:language:
    fields:
      Language: { type: string, category: status, mandatory: true }
    parameters:
      Language: { type: string }
  identity:location:
    fields:
      Location, Latitude: { category: identity, mandatory: true, unit: °, min: -90, max: 90 }
      Location, Longitude: { category: identity, mandatory: true, unit: °, min: -180, max: 180 }
      Location, Altitude: { category: identity, dimension: length }
    parameters:
      Location, Latitude: { type: double, unit: °, min: -90, max: 90 }
      Location, Longitude: { type: double, unit: °, min: -180, max: 180 }
      Location, Altitude: { type: double, dimension: length }
  identity:manufacturer:
    fields:
      Manufacturer: { type: string, category: identity, mandatory: true }
      Manufacturer, URL: { type: string, category: identity }
  identity:name:
    fields:
      Name: { type: string, category: identity, mandatory: true }
    parameters:
      Name: { type: string }
  identity:nodeId:
    fields:
      Node ID: { type: string, category: identity, mandatory: true }
      Node ID, Scheme: { type: string, category: identity }
  identity:rfid:
    fields:
      RFID, Tag: { type: string, category: identity, mandatory: true }
      RFID, Reader ID: { type: string, category: identity }
  identity:userId:
    fields:
      User ID: { type: string, category: identity }
      User ID, Scheme: { type: string, category: identity }
  identity:version:
    fields:
      Firmware Version: { type: string, category: identity }
      Kernel Version: { type: string, category: identity }
      Operating System Version: { type: string, category: identity }
  identity:wink:
    commands:
      Wink: { mandatory: true }
  identity:zwave:
    fields:
      ZWave, Library Type: { type: integer, category: identity }
      ZWave, Protocol Version: { type: string, category: identity }
      ZWave, Application Version: { type: string, category: identity }
  network:ethernet:
    fields:
      Ethernet, Bytes Received/sec: { category: status }
      Ethernet, Bytes Sent/sec: { category: status }
      Ethernet, Bytes Total/sec: { category: status }
      Ethernet, Packets Received/sec: { category: status }
      Ethernet, Packets Sent/sec: { category: status }
      Ethernet, Packets Total/sec: { category: status }
      Ethernet, Packets Outbound Discarded: { category: status, accumulated: true }
      Ethernet, Packets Outbound Errors: { category: status, accumulated: true }
      Ethernet, Packets Received Discarded: { category: status, accumulated: true }
      Ethernet, Packets Received Errors: { category: status, accumulated: true }
  network:ip:
    fields:
      IP, Datagrams Received/sec: { category: status }
      IP, Datagrams Sent/sec: { category: status }
      IP, Datagrams Total/sec: { category: status }
      IP, Datagrams Outbound Discarded: { category: status, accumulated: true }
      IP, Datagrams Outbound Errors: { category: status, accumulated: true }
      IP, Datagrams Received Discarded: { category: status, accumulated: true }
      IP, Datagrams Received Errors: { category: status, accumulated: true }
  network:ipv6:
    fields:
      IPv6, Datagrams Received/sec: { category: status }
      IPv6, Datagrams Sent/sec: { category: status }
      IPv6, Datagrams Total/sec: { category: status }
      IPv6, Datagrams Outbound Discarded: { category: status, accumulated: true }
      IPv6, Datagrams Outbound Errors: { category: status, accumulated: true }
      IPv6, Datagrams Received Discarded: { category: status, accumulated: true }
      IPv6, Datagrams Received Errors: { category: status, accumulated: true }
  network:radio:
    fields:
      Radio, Signal Strength: { category: status, unit: "%", min: 0, max: 100 }
      Radio, Signal Quality: { category: status, unit: "%", min: 0, max: 100 }
  logistics:contents:
    fields:
      Item %1%, Description: { type: string, category: identity, mandatory: true }
      Item %1%, Code: { type: string, category: identity }
      Item %1%, Count: { type: int32, category: identity }
      Item %1%, Value: { type: numeric, category: identity }
    commands:
      Remove Item:
        parameters:
          ItemIndex: { type: int32, mandatory: true, min: 1 }
      Clear Items: {}
      Add Item:
        parameters:
          Description: { type: string, mandatory: true }
          Code: { type: string }
          Value: { type: numeric }
          Currency: { type: string, pattern: "^[A-Z]{3}$" }
          Count: { type: int32, min: 1 }
  logistics:route:
    fields:
      Source, URL: { type: string, category: identity }
      Source, Latitude: { category: identity, unit: °, min: -90, max: 90 }
      Source, Longitude: { category: identity, unit: °, min: -180, max: 180 }
      Source, Altitude: { category: identity, dimension: length }
      Waypoint %1%, URL: { type: string, category: identity }
      Waypoint %1%, Latitude: { category: identity, unit: °, min: -90, max: 90 }
      Waypoint %1%, Longitude: { category: identity, unit: °, min: -180, max: 180 }
      Waypoint %1%, Altitude: { category: identity, dimension: length }
      Destination, URL: { type: string, category: identity }
      Destination, Latitude: { category: identity, unit: °, min: -90, max: 90 }
      Destination, Longitude: { category: identity, unit: °, min: -180, max: 180 }
      Destination, Altitude: { category: identity, dimension: length }
    commands:
      Remove Waypoint:
        parameters:
          WaypointIndex: { type: int32, mandatory: true, min: 1 }
      Remove Source: {}
      Remove Destination: {}
      Clear Points: {}
      Add Waypoint:
        query: true
        parameters:
          Type: { type: string, mandatory: true, options: [Source, Destination, Waypoint] }
          URL: { type: string }
          Latitude: { type: double, mandatory: true, unit: °, min: -90, max: 90 }
          Longitude: { type: double, mandatory: true, unit: °, min: -180, max: 180 }
          Altitude: { type: double, dimension: length }
