foreach driver : ['eal', 'ethdev', 'pcap', 'emulated', 'nic', 'sim', 'bench']
  subdir(driver)
endforeach
