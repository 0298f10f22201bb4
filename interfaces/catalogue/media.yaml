# Facts about the Neuro-Foundation's media interfaces.
namespace: urn:nfi:iot:hi
interfaces:
  media:camera:
    fields:
      URL: { type: string, category: identity, mandatory: true }
      Width: { type: numeric, category: identity }
      Height: { type: numeric, category: identity }
      Transport: { type: enum, category: identity, enumeration: media:transportProtocol }
      Container: { type: enum, category: identity, enumeration: media:videoContainerFormat }
      Video Stream: { type: enum, category: identity, enumeration: media:videoStreamFormat }
      Audio Stream: { type: enum, category: identity, enumeration: media:audioStreamFormat }
      Image Type: { type: enum, category: identity, enumeration: media:imageFormat }
      Enabled: { type: boolean, category: status }
      Angle: { category: status, dimension: angle }
      Elevation: { category: status, dimension: angle }
      Rotation: { category: status, dimension: angle }
    parameters:
      Angle: { type: numeric, dimension: angle }
      Elevation: { type: numeric, dimension: angle }
      Rotation: { type: numeric, dimension: angle }
  media:directory:
    commands:
      Search:
        mandatory: true
        query: true
        parameters:
          Query: { type: string, mandatory: true }
  media:directory:audioItem:
    fields:
      URL: { type: string, category: identity, mandatory: true }
      Duration: { type: duration, category: identity }
      Transport: { type: enum, category: identity, enumeration: media:transportProtocol }
      Container: { type: enum, category: identity, enumeration: media:audioContainerFormat }
      Audio Stream: { type: enum, category: identity, enumeration: media:audioStreamFormat }
      Language: { type: string, category: status }
  media:directory:directoryItem: {}
  media:directory:dublinCore:
    fields:
      Contributor: { type: string, category: identity }
      Coverage: { type: string, category: identity }
      Creator: { type: string, category: identity }
      Date: { type: string, category: identity }
      Description: { type: string, category: identity }
      Format: { type: string, category: identity }
      Identifier: { type: string, category: identity }
      Language: { type: string, category: identity }
      Publisher: { type: string, category: identity }
      Relation: { type: string, category: identity }
      Rights: { type: string, category: identity }
      Source: { type: string, category: identity }
      Subject: { type: string, category: identity }
      Title: { type: string, category: identity }
      Type: { type: string, category: identity }
  media:directory:imageItem:
    fields:
      URL: { type: string, category: identity, mandatory: true }
      Width: { type: numeric, category: identity }
      Height: { type: numeric, category: identity }
      Image Type: { type: enum, category: identity, enumeration: media:imageFormat }
  media:directory:videoItem:
    fields:
      URL: { type: string, category: identity, mandatory: true }
      Duration: { type: duration, category: identity }
      Width: { type: numeric, category: identity }
      Height: { type: numeric, category: identity }
      Transport: { type: enum, category: identity, enumeration: media:transportProtocol }
      Container: { type: enum, category: identity, enumeration: media:videoContainerFormat }
      Video Stream: { type: enum, category: identity, enumeration: media:videoStreamFormat }
      Audio Stream: { type: enum, category: identity, enumeration: media:audioStreamFormat }
      Language: { type: string, category: status }
  media:display:
    fields:
      URL: { type: string, category: status }
      Width: { type: string, category: status }
      Height: { type: string, category: status }
      Position: { type: string, category: status }
      Rate: { type: string, category: status }
      Volume: { type: string, category: status }
      Mute: { type: string, category: status }
    parameters:
      Play: { type: boolean, mandatory: true }
      Rate: { type: double, mandatory: true, min: 0 }
      Volume: { type: double, mandatory: true, unit: "%", min: 0, max: 100 }
      Mute: { type: boolean, mandatory: true }
      Position: { type: time }
    commands:
      Load:
        mandatory: true
        parameters:
          URL: { type: string, mandatory: true }
  media:loudSpeakers:
    fields:
      URL: { type: string, category: status }
      Position: { type: string, category: status }
      Rate: { type: string, category: status }
      Volume: { type: string, category: status }
      Mute: { type: string, category: status }
    parameters:
      Play: { type: boolean, mandatory: true }
      Rate: { type: double, mandatory: true, min: 0 }
      Volume: { type: double, mandatory: true, unit: "%", min: 0, max: 100 }
      Mute: { type: boolean, mandatory: true }
      Position: { type: time }
    commands:
      Load:
        mandatory: true
        parameters:
          URL: { type: string, mandatory: true }
  media:microphone:
    fields:
      URL: { type: string, category: status }
      Transport: { type: enum, category: identity, enumeration: media:transportProtocol }
      Container: { type: enum, category: identity, enumeration: media:audioContainerFormat }
      Audio Stream: { type: enum, category: identity, enumeration: media:audioStreamFormat }
      Enabled: { type: boolean, category: status }
    parameters:
      Enabled: { type: boolean }
  media:recorder:
    fields:
      Recording: { type: boolean, category: status, mandatory: true }
      Recording, URL: { type: string, category: status }
      Duration: { type: duration, category: status }
      Time Left: { type: duration, category: status }
    commands:
      Start Recording:
        mandatory: true
        parameters:
          URL: { type: string, mandatory: true }
      Stop Recording:
        mandatory: true
        parameters:
          Name: { type: string, mandatory: true }
  media:textDisplay:
    fields:
      Nr Rows: { type: int32, category: identity, mandatory: true }
      Nr Columns: { type: int32, category: identity, mandatory: true }
      Row %1%: { type: string, category: status, mandatory: true }
    parameters:
      Row %1%: { type: string, mandatory: true }
