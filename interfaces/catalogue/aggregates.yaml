# Facts about the Neuro-Foundation's aggregates. %0% is a field of the interface that they extend.
namespace: urn:nfi:iot:hia
interfaces:
  statistics:average:
    fields:
      "%0%, Average": { type: base, category: computed, mandatory: true }
      "%0%, Average, Start": { type: datetime, category: computed }
      "%0%, Average, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
  statistics:consumption:
    fields:
      "%0%, Consumption": { type: base, category: computed, mandatory: true }
      "%0%, Consumption, Start": { type: datetime, category: computed }
      "%0%, Consumption, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
  statistics:history:
    fields:
      "%0%": { type: base, category: historical, mandatory: true }
  statistics:max:
    fields:
      "%0%, Max": { type: base, category: peak, mandatory: true }
      "%0%, Max, Start": { type: datetime, category: peak }
      "%0%, Max, Stop": { type: datetime, category: peak }
      Period, Start: { type: datetime, category: peak }
      Period, Stop: { type: datetime, category: peak }
  statistics:mean:
    fields:
      "%0%, Mean": { type: base, category: computed, mandatory: true }
      "%0%, Mean, Start": { type: datetime, category: computed }
      "%0%, Mean, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
  statistics:median:
    fields:
      "%0%, Median": { type: base, category: computed, mandatory: true }
      "%0%, Median, Start": { type: datetime, category: computed }
      "%0%, Median, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
  statistics:min:
    fields:
      "%0%, Min": { type: base, category: peak, mandatory: true }
      "%0%, Min, Start": { type: datetime, category: peak }
      "%0%, Min, Stop": { type: datetime, category: peak }
      Period, Start: { type: datetime, category: peak }
      Period, Stop: { type: datetime, category: peak }
  statistics:stdDev:
    fields:
      "%0%, StdDev": { type: base, category: computed, mandatory: true }
      "%0%, StdDev, Start": { type: datetime, category: computed }
      "%0%, StdDev, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
  statistics:sum:
    fields:
      "%0%, Sum": { type: base, category: computed, mandatory: true }
      "%0%, Sum, Start": { type: datetime, category: computed }
      "%0%, Sum, Stop": { type: datetime, category: computed }
      Period, Start: { type: datetime, category: computed }
      Period, Stop: { type: datetime, category: computed }
