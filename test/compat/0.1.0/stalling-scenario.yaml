flows: [{bytes: 1}]
access: {outage: true}
