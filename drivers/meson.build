foreach driver : ['eal', 'pcap', 'ethdev', 'emulated']
  subdir(driver)
endforeach
