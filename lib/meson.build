# In dependency order: a library may use only those before it.
foreach library : ['base', 'wire', 'ecn', 'cc', 'packet', 'tcp', 'aqm', 'offload', 'net', 'service', 'pipeline',
                   'config', 'control']
  subdir(library)
endforeach
