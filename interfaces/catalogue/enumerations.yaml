# Facts about the Neuro-Foundation's enumerations.
namespace: urn:nfi:iot:hie
enumerations:
  media:audioContainerFormat: ["3GP", Aiff, Flac, M3U, MPeg3, MPeg4, Ogg, Pls, RealMedia, Wav, WebM, Wma]
  media:audioStreamFormat: [Aac, Arm, MPeg1, MPeg3, Pcm, Wma9]
  media:imageFormat: [Png, Jpeg, Gif, Svg, WebP, Bmp, Tiff, Wmf, Emf, Ico]
  media:transportProtocol: [Dvb, Http, Https, Mms, Rtsp, Shoutcast, UdpMulticast]
  media:videoContainerFormat: ["3GP", Avi, DivX, Dvb, FlashVideo, MotionJPeg, Mov, MPeg, MPeg4, Ogg, RealMedia, StillImages, TS, WebM, Wmv]
  media:videoStreamFormat: [H263, MPeg1, MPeg2, MPeg4, Wmv8, Wmv9]
