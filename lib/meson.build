# In dependency order: a library may use only those before it.
foreach library : ['base', 'wire', 'ecn', 'cc', 'packet', 'tcp', 'aqm', 'offload', 'net', 'service', 'pipeline',
                   'load', 'config', 'control', 'report', 'analyze']
  subdir(library)
endforeach
